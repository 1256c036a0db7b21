import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.samples import named_rows, normal


@pytest.fixture(autouse=True)
def pilot():
    standard = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    np.save("a.npy", standard)
    np.save("b.npy", standard + 0.8)
    np.save("few.npy", normal(0, 12, 1, 0.1))


def test_rates_match_the_t_tests_theory(cli):
    found = cli.json("power a.npy b.npy --stat dmmd --sizes 10,25 --runs 400 --target 0.8")
    for row in found["results"]:
        freedom = 2 * row["size"] - 2
        assert row["type2_ci"][0] < row["type2"] < row["type2_ci"][1]
        assert row["type2"] == pytest.approx(
            stats.nct.cdf(stats.t.ppf(0.975, freedom), freedom, 0.8 * (row["size"] / 2) ** 0.5), abs=0.07
        )
        assert row["type1"] == pytest.approx(0.05, abs=0.035)
    assert 22 <= found["needed"]["dmmd"] <= 30  # theory gives 26


def test_a_tiny_alpha_is_within_reach(cli):
    row = cli.json("power a.npy b.npy --stat dmmd --sizes 150 --runs 3 --alpha 5e-5")["results"][0]
    assert (row["type1"], row["type2"]) == (0, 0)


def test_it_says_what_cannot_be_drawn_and_that_pilots_flatter(cli):
    command = "power few.npy a.npy --sizes 5,20 --runs 20 --stat dfda --target 0.9"
    done = cli(command)
    assert "Size 20 cannot be drawn" in done.err and "flatter" in done.out and "does not reach" in done.out
    rows = list(csv.DictReader(io.StringIO(cli(command, "--csv").out)))
    assert [bool(row["type2"]) for row in rows] == [True, False]
    assert "cannot be drawn" in cli.refusal("power few.npy few.npy --sizes 50")


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots(suffix, start, cli):
    command = f"power a.npy b.npy --sizes 5,9 --runs 5 --plot p.{suffix}"
    assert cli.json(command) == cli.json(command)
    assert Path(f"p.{suffix}").read_bytes().startswith(start)
    Path(f"p.{suffix}").write_text("mine")
    assert "--overwrite" in cli.refusal(command)


def test_pairs_are_drawn_whole(cli):
    base = normal(0, 100, 3)
    np.save("x.npy", base)
    np.save("y.npy", base + 0.2 * normal(1, 100, 3) + 0.2)
    paired, apart = (
        cli.json("power x.npy y.npy --sizes 15 --runs 100 --stat dmmd", flag)["results"][0] for flag in ("--paired", "")
    )
    assert paired["type2"] < 0.1 < 0.6 < apart["type2"] and paired["type1"] < 0.13


@pytest.mark.parametrize("flags", ["--unit who", "--strata site", "--adjust site --unit who"])
def test_other_designs_hold_the_level(flags, cli):
    ids = [f"{'ab'[who % 2]}_{who}_{'xyz'[who % 3]}_{take}" for who in range(120) for take in range(2)]
    named_rows("x.npz", ids, normal(0, 240, 3) + np.repeat(np.arange(120) % 2 * 2, 2)[:, None])
    pattern = r"--pattern (?P<group>.)_(?P<who>\d+)_(?P<site>.) --by group"
    row = cli.json("power x.npz --sizes 12 --runs 100 --stat dfda", pattern, flags)["results"][0]
    assert row["type1"] < 0.13 and row["type2"] < 0.05
