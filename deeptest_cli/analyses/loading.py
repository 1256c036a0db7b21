"""From what the user named to a study. This is where files are read, and folders embedded on the way."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from deeptest_cli.embedding.settings import Method, Settings
from deeptest_cli.errors import UserError, some
from deeptest_cli.events import Events
from deeptest_cli.media.formats import kind_of
from deeptest_cli.nets.registry import is_model_file
from deeptest_cli.store import cache
from deeptest_cli.store.feature_set import FeatureSet
from deeptest_cli.study.request import Request
from deeptest_cli.study.study import Study, build
from deeptest_cli.tables.facts.columns import table_of
from deeptest_cli.tables.feature_files import is_feature_file, open_features
from deeptest_cli.tables.memory import from_memory


class Loader:
    """Loads the same sets for any number of requests, and embeds each folder once for each of their settings."""

    def __init__(self, sets: Sequence[Any], events: Events) -> None:
        self.names = [os.fsdecode(each) if _is_path(each) else f"set {place}" for place, each in enumerate(sets, 1)]
        self._given = dict(zip(self.names, sets, strict=True))
        self.events = events
        self._embedded: dict[tuple[str, Settings], FeatureSet] = {}

    def study(self, request: Request) -> Study:
        if not self.names:
            raise UserError("there is no set to test.", "Name a folder, a file of features, or a table.")
        if len(self.names) < 2 and not request.by:
            raise UserError(
                f"{some(self.names)} is only one set.", "Name another, or split it into groups with --by COLUMN."
            )
        if not request.by and (request.levels or request.cut):
            raise UserError("--levels and --cut apply to a column.", "Name it with --by.")
        return build(self._sets(request), table_of(request.sources), request)

    def _sets(self, request: Request) -> list[FeatureSet]:
        settings, events = request.settings, self.events
        opened = {
            name: open_features(name) if _is_path(given) else from_memory(name, given)
            for name, given in self._given.items()
            if not (_is_path(given) and _is_data(name))
        }
        method = replace(settings.method, seed=0)
        examples = [found for found in opened.values() if "net" in found.attributes]
        if _maps_features(method.net):
            from deeptest_cli.embedding.remap import remap

            opened = {
                name: _made(name, partial(remap, found, settings=settings, events=events))
                for name, found in opened.items()
            }
        elif set(self.names) <= set(opened):
            if Settings(method, settings.selection, settings.skip_bad) != Settings():
                events.warn("--net and the flags for reading files were not used: every set holds features already.")
        elif examples and replace(method, weights=None) == Method():
            settings = replace(settings, method=settings.method.as_in(examples[0].attributes))
            events.note(f"Embedding as {examples[0].name} was embedded, with {settings.method.net}.")
        opened |= {name: self._embed(name, settings) for name in self.names if name not in opened}
        for found in opened.values():
            found.check_finite()
        return [opened[name] for name in self.names]

    def _embed(self, name: str, settings: Settings) -> FeatureSet:
        from deeptest_cli.embedding.pipeline import embed

        if (name, settings) not in self._embedded:
            write = partial(embed, [Path(name)], settings=settings, events=self.events)
            self._embedded[name, settings] = _made(name, write)
        return self._embedded[name, settings]


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_data(name: str) -> bool:
    path = Path(name)
    return path.is_dir() or (path.is_file() and not is_feature_file(name) and kind_of(path) is not None)


def _maps_features(net: str | None) -> bool:
    if net is None or not is_model_file(net):
        return False
    from deeptest_cli.nets.model_file import describe

    return bool(describe(Path(net))["preprocessing"]["input"] == "features")


def _made(name: str, write: Callable[[Path], object]) -> FeatureSet:
    """The set that `write` puts in a scratch file. The file stays readable after its name is gone."""
    with tempfile.TemporaryDirectory(prefix="deeptest-", dir=cache.work_folder(), ignore_cleanup_errors=True) as folder:
        path = Path(folder, "set.h5")
        write(path)
        return replace(open_features(str(path)), name=name)
