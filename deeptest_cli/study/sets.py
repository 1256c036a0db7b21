"""From what the user named to sets of features. Folders are embedded on the way."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from deeptest_cli.embedding.settings import Reading, Settings
from deeptest_cli.events import Events
from deeptest_cli.media.formats import kind_of
from deeptest_cli.nets.registry import is_model_file
from deeptest_cli.store import cache
from deeptest_cli.store.feature_files import is_feature_file, open_features
from deeptest_cli.store.feature_set import FeatureSet


def _is_data(name: str) -> bool:
    path = Path(name)
    return path.is_dir() or (path.is_file() and not is_feature_file(name) and kind_of(path) is not None)


def settings_of(found: FeatureSet, base: Settings) -> Settings:
    """The settings that made an embedding file, with `base`'s for what does not change features."""
    net = found.attributes["net"]
    assert found.recipe
    return replace(
        base,
        net=net["name"],
        weights=Path(net["weights"]) if net["weights"] else None,
        reading=Reading(**net["reading"]),
        precision=found.recipe["precision"],
    )


def load(names: Sequence[str], settings: Settings, events: Events) -> list[FeatureSet]:
    opened = {name: open_features(name) for name in names if not _is_data(name)}
    chosen = replace(settings, seed=0, batch_size=None, workers=None, device="auto", cache=True) != Settings()
    examples = [found for found in opened.values() if "net" in found.attributes]
    if _maps_features(settings.net):
        from deeptest_cli.embedding.remap import remap

        opened = {
            name: _made(name, partial(remap, found, settings=settings, events=events)) for name, found in opened.items()
        }
    elif set(names) <= set(opened):
        if chosen:
            events.warn("--net and the flags for reading files were not used: every set holds features already.")
    elif examples and (settings.net, settings.reading, settings.precision) == (None, Reading(), "fp32"):
        settings = settings_of(examples[0], settings)
        events.note(f"Embedding as {examples[0].name} was embedded, with {settings.net}.")
    for name in names:
        if name not in opened:
            from deeptest_cli.embedding.pipeline import embed

            opened[name] = _made(name, partial(embed, [Path(name)], settings=settings, events=events))
    for found in opened.values():
        found.check_finite()
    return [opened[name] for name in names]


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
