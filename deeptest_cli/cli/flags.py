"""Flags that several commands share, each declared once. Nothing heavy is imported until a command runs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from deeptest_cli.errors import UserError

if TYPE_CHECKING:
    from deeptest_cli.embedding.settings import Settings
    from deeptest_cli.stats.result import Options
    from deeptest_cli.study.columns import Sources
    from deeptest_cli.study.request import Request

FILES, NETWORK, GROUPS, DESIGN, STATISTIC = "Reading files", "Network", "Groups", "Study design", "Statistic"


def flag(text: str, *names: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **{"show_default": False, **more})


def listed(values: list[str] | None) -> tuple[str, ...]:
    """A flag that may be repeated, or hold several values with commas between them."""
    return tuple(part.strip() for value in values or () for part in value.split(",") if part.strip())


def between(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not low < value < high:
        limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise UserError(f"--{name} {value:g} is out of range.", f"Give a number {limits}.")


Quiet = Annotated[bool, flag("Print no progress or notes.", "--quiet", "-q")]
Json = Annotated[bool, flag("Print one JSON document.", "--json")]
Csv = Annotated[bool, flag("Print the table as CSV.", "--csv")]
Overwrite = Annotated[bool, flag("Replace a file that this command did not write.", "--overwrite")]
ExitCode = Annotated[bool, flag("Exit with 1 if the groups differ.", "--exit-code")]
Seed = Annotated[int, flag("Decides everything random. Default: 0.", min=0, metavar="N")]
Net = Annotated[str | None, flag("The network; 'deeptest nets' lists them.", panel=NETWORK, metavar="NAME")]
Stats = Annotated[
    list[str] | None,
    flag(
        "Any of fused, dmmd, dfda, c2st, mmd, mmd-opt, me, scf. Default: fused,dmmd,dfda.",
        panel=STATISTIC,
        metavar="LIST",
    ),
]
Sets = Annotated[
    list[str],
    typer.Argument(
        help="Embedding files, data folders, or .npy, .npz, .csv, .tsv or HDF5 features.",
        metavar="SET",
        show_default=False,
    ),
]


@dataclass(frozen=True)
class DataFlags:
    """How files are chosen and read, and what runs the network."""

    kind: Annotated[
        Literal["image", "audio", "volume"] | None,
        flag("Which kind to take from a mixed folder.", panel=FILES),
    ] = None
    include: Annotated[
        list[str] | None, flag("Take only files that match; repeatable.", panel=FILES, metavar="GLOB")
    ] = None
    exclude: Annotated[
        list[str] | None, flag("Leave out files that match; repeatable.", panel=FILES, metavar="GLOB")
    ] = None
    skip_bad: Annotated[bool, flag("Leave out unreadable files, and record them.", "--skip-bad", panel=FILES)] = False
    intensity: Annotated[
        str | None,
        flag("What is black and white: auto, minmax, percentile or LOW:HIGH.", panel=FILES, metavar="RULE"),
    ] = None
    background: Annotated[
        Literal["white", "black", "none"] | None,
        flag("What transparent pixels show. Default: white.", panel=FILES),
    ] = None
    volume: Annotated[str | None, flag("What to take from a 4-D scan, from 0.", panel=FILES, metavar="N|mean")] = None
    window: Annotated[float | None, flag("Audio: windows of this length.", panel=FILES, metavar="SECONDS")] = None
    am: Annotated[bool, flag("Audio: the paper's amplitude modulation.", "--am", panel=FILES)] = False
    noise: Annotated[float | None, flag("Audio: add Gaussian noise.", panel=FILES, metavar="SD")] = None
    weights: Annotated[Path | None, flag("Local weights for the architecture.", panel=NETWORK, metavar="FILE")] = None
    device: Annotated[str, flag("auto (default), cpu, cuda or cuda:N.", panel=NETWORK, metavar="DEVICE")] = "auto"
    precision: Annotated[Literal["fp32", "bf16", "fp16"], flag("Default: fp32.", panel=NETWORK)] = "fp32"
    batch_size: Annotated[int | None, flag("Inputs in a batch.", panel=NETWORK, min=1, metavar="N")] = None
    workers: Annotated[int | None, flag("Default: one for each granted core.", panel=NETWORK, min=1, metavar="N")] = (
        None
    )
    seed: Seed = 0

    def settings(self, net: str | None = None, snippets: int | None = None, **more: Any) -> "Settings":
        from deeptest_cli.embedding.settings import Reading, Settings
        from deeptest_cli.media.discover import Selection

        return Settings(
            net,
            self.weights,
            Selection(self.kind, tuple(self.include or ()), tuple(self.exclude or ())),
            Reading(self.intensity, self.background, self.volume, self.window, snippets, self.am, self.noise),
            self.seed,
            self.device,
            self.precision,
            self.batch_size,
            self.workers,
            self.skip_bad,
            **more,
        )


@dataclass(frozen=True)
class EmbedFlags(DataFlags):
    net: Net = None
    snippets: Annotated[
        int | None,
        flag("Audio: N windows at seeded random places in each file.", panel=FILES, min=1, metavar="N"),
    ] = None
    no_cache: Annotated[bool, flag("Neither read nor write cached features.", "--no-cache", panel=NETWORK)] = False

    def embedding(self, scheduler: str | None = None) -> "Settings":
        return self.settings(self.net, self.snippets, cache=not self.no_cache, scheduler=scheduler)


@dataclass(frozen=True)
class TableFlags:
    table: Annotated[
        Path | None, flag("CSV, TSV or XLSX with a row per file or subject.", panel=GROUPS, metavar="FILE")
    ] = None
    id_column: Annotated[
        str | None, flag("The table's ids, if several columns fit.", panel=GROUPS, metavar="COLUMN")
    ] = None
    pattern: Annotated[
        str | None, flag("Named groups, searched in each id, become columns.", panel=GROUPS, metavar="REGEX")
    ] = None
    levels: Annotated[list[str] | None, flag("Keep only these groups, in this order.", panel=GROUPS, metavar="A,B")] = (
        None
    )
    unit: Annotated[
        str | None,
        flag("Rows that share a value belong together: a subject, a slide.", panel=DESIGN, metavar="COLUMN"),
    ] = None

    def sources(self) -> "Sources":
        from deeptest_cli.study.columns import Sources

        return Sources(self.table, self.id_column, self.pattern)


@dataclass(frozen=True)
class StudyFlags(TableFlags):
    by: Annotated[
        list[str] | None,
        flag(
            "Split one set into groups. Several columns, or a glob, give a test each.",
            panel=GROUPS,
            metavar="COLUMN,...",
        ),
    ] = None
    cut: Annotated[str | None, flag("Split a numeric --by column in two.", panel=GROUPS, metavar="median|N")] = None
    rows_per_unit: Annotated[
        str | None,
        flag("Rows drawn from each unit. Default: the smallest count.", panel=DESIGN, metavar="K|all"),
    ] = None
    strata: Annotated[
        list[str] | None,
        flag("Permute only within a value: a site, a batch.", panel=DESIGN, metavar="COLUMN"),
    ] = None
    paired: Annotated[bool, flag("Match the sets' rows by id, and permute within pairs.", "--paired", panel=DESIGN)] = (
        False
    )
    adjust: Annotated[
        list[str] | None,
        flag("Covariates to remove. Write NAME:category for numeric codes.", panel=DESIGN, metavar="COLUMN,..."),
    ] = None
    allow: Annotated[list[str] | None, flag("Run despite that refusal.", panel=DESIGN, metavar="recipe|leakage")] = None

    def request(self, sets: list[str], data: EmbedFlags) -> "Request":
        from deeptest_cli.study.request import Request

        if unknown := set(listed(self.allow)) - {"recipe", "leakage"}:
            raise UserError(f"there is no --allow {unknown.pop()}.", "Give recipe or leakage.")
        quota = self.rows_per_unit
        if quota not in (None, "all") and not (str(quota).isdecimal() and int(str(quota))):
            raise UserError(f"--rows-per-unit {quota} is not a count.", "Give a positive whole number, or 'all'.")
        return Request(
            tuple(sets),
            data.embedding(),
            self.sources(),
            listed(self.by),
            listed(self.levels),
            self.cut,
            self.unit,
            int(quota) if quota and quota != "all" else quota,
            listed(self.strata),
            self.paired,
            listed(self.adjust),
            listed(self.allow),
        )


@dataclass(frozen=True)
class StatFlags:
    stat: Stats = None
    null: Annotated[
        Literal["asymptotic", "permutation"] | None,
        flag("Default: asymptotic for dfda, permutation for dmmd.", panel=STATISTIC),
    ] = None
    permutations: Annotated[
        int | None,
        flag("Default: 9999, more where alpha needs it.", panel=STATISTIC, min=1, metavar="B"),
    ] = None
    pca_dim: Annotated[
        int | None, flag("For dfda. Default: the paper's √(N/2).", panel=STATISTIC, min=1, metavar="K")
    ] = None
    alpha: Annotated[float, flag("Reject when p ≤ alpha. Default: 0.05.", panel=STATISTIC)] = 0.05
    locations: Annotated[
        int | None, flag("For me and scf. Default: 1, 3 or 10.", panel=STATISTIC, min=1, metavar="J")
    ] = None
    tune: Annotated[
        bool | None,
        flag("For me and scf: choose locations on a held-out half.", "--tune/--no-tune", panel=STATISTIC),
    ] = None

    def stats(self) -> tuple[str, ...]:
        from deeptest_cli.stats.engine import check_names
        from deeptest_cli.stats.registry import DEFAULT_STATS

        names = DEFAULT_STATS if self.stat is None else tuple(dict.fromkeys(map(str.lower, listed(self.stat))))
        check_names(names)
        return names

    def options(self, seed: int) -> "Options":
        from deeptest_cli.stats.result import Options

        between("alpha", self.alpha, 0, 1)
        return Options(self.null, self.permutations, self.pca_dim, seed, self.alpha, self.locations, self.tune)


Correct = Annotated[
    Literal["holm", "bh", "bonferroni"],
    flag("Adjusts for several comparisons. Default: holm.", panel=STATISTIC),
]


def one_format(json: bool, csv: bool) -> None:
    if json and csv:
        raise UserError("--json and --csv both print to stdout.", "Choose one.")
