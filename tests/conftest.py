import json
import os
import shutil
import sys
from dataclasses import dataclass

# pytest-xdist already gives each core a process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

from deeptest_cli.cli.main import build_app
from deeptest_cli.nets import hub
from tests.samples import SHARED


@dataclass
class Done:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


class Cli:
    """Runs `deeptest` in this process. Text is split at spaces; paths are not."""

    def __init__(self, capsys, monkeypatch):
        self._capsys, self._monkeypatch = capsys, monkeypatch

    def attempt(self, *parts):
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        self._monkeypatch.setattr(sys, "argv", ["deeptest", *words])
        self._capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            build_app()(words, prog_name="deeptest")
        return Done(end.value.code, *self._capsys.readouterr())

    def __call__(self, *parts):
        done = self.attempt(*parts)
        assert done.code == 0, done.err
        return done

    def json(self, *parts):
        return self(*parts, "--json").json

    def warnings(self, *parts):
        """The messages by code."""
        found = {}
        for warning in self.json(*parts)["warnings"]:
            found[warning["code"]] = found.get(warning["code"], "") + warning["message"]
        return found

    def refusal(self, *parts):
        done = self.attempt(*parts)
        assert (done.code, done.out) == (2, ""), done
        assert "error:" in done.err
        assert "error: unexpected" not in done.err, done.err
        return done.err


@pytest.fixture(scope="session")
def graphs(tmp_path_factory):
    return {name: tmp_path_factory.mktemp(name) for name in ("graphs", "facts")}


@pytest.fixture(autouse=True)
def workplace(tmp_path, tmp_path_factory, monkeypatch, graphs):
    """Each test has an empty folder and an empty feature cache. Exported graphs are shared, since they are slow."""
    cache = tmp_path_factory.mktemp("cache")
    for name, folder in graphs.items():
        (cache / name).symlink_to(folder)
    monkeypatch.setenv("DEEPTEST_CACHE", str(cache))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, monkeypatch):
    return Cli(capsys, monkeypatch)


@pytest.fixture(scope="session")
def weights_of():
    def fetch(model):
        try:
            return hub.weights_of(model, "")[0]
        except hub.Unavailable:
            pytest.skip(f"{model} cannot be downloaded")

    return fetch


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("../shared is not there")
    return SHARED


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        yield driver.chromium.launch(executable_path=program, args=flags)
