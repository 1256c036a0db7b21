"""From a decoded file to its rows, each made of one or more inputs to the network."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.media import contract, windows
from deeptest_cli.media.mel import log_mel


@dataclass(frozen=True)
class Piece:
    """One input. A row joins its slots' features, and a slot's are the weighted mean of its pieces'."""

    values: Array
    slot: int = 0
    weight: float = 1.0


@dataclass(frozen=True)
class Row:
    pieces: Iterable[Piece]
    start: float | None = None
    """For a window: seconds into the recording."""


def decode(kind: str, path: Path, preprocessing: dict[str, Any]) -> Any:
    options = {key: preprocessing[key] for key in ("intensity", "background", "volume") if key in preprocessing}
    return contract.read(kind, path, contract.ReadOptions(**options))


def normalised(pixels: Array, preprocessing: dict[str, Any]) -> Array:
    """Channels × height × width, from 0 to 1, as the network expects them."""
    mean, std = (np.array(preprocessing[key], np.float32)[:, None, None] for key in ("mean", "std"))
    result = np.subtract(pixels, mean, order="C")
    result /= std
    return result


def still_pieces(decoded: Any, preprocessing: dict[str, Any]) -> list[Piece]:
    """The pieces of an image's or a scan's one row."""
    form, size = preprocessing["input"], preprocessing["size"]
    if form == "grey":
        return [Piece(decoded.grey(size))]
    if form == "image":
        return [Piece(normalised(decoded.pixels((size, size)).transpose(2, 0, 1), preprocessing))]
    from deeptest_cli.media import resample

    if form == "grid":
        return [Piece(resample.grid(decoded, size, preprocessing.get("voxel_size")))]
    return [
        Piece(normalised(picture[None], preprocessing), axis)
        for axis, pictures in enumerate(resample.slices(decoded, size))
        for picture in pictures
    ]


def sound_rows(
    sound: Any,
    preprocessing: dict[str, Any],
    snippets: int | None,
    rng: np.random.Generator,
    notes: list[str],
) -> Iterator[Row]:
    """One row for the whole recording, or one for each window. Reads as it goes."""
    rate, window, longest = preprocessing["rate"], preprocessing["window"], preprocessing["longest"]

    def pieces(stretches: Iterable[Array]) -> Iterator[Piece]:
        for index, samples in enumerate(stretches):
            if index and preprocessing.get("fixed"):
                notes.append("Only the first second was used (--window takes the rest)")
                continue
            weight = len(samples)
            if weight < preprocessing["shortest"]:
                samples = np.pad(samples, (0, preprocessing["shortest"] - weight))
            if preprocessing["noise"]:
                samples = samples + preprocessing["noise"] * rng.standard_normal(len(samples), np.float32)
            values = log_mel(samples, preprocessing["bands"]) if preprocessing["input"] == "mel" else samples
            yield Piece(values, weight=weight)

    if window is None:
        yield Row(pieces(windows.cut(sound.blocks(rate), itertools.count(0, longest), longest)))
        return
    step = windows.AM_STEP if preprocessing["am"] else 1
    count, spread = windows.measure(sound.blocks(rate // step))
    last = (count - 1) * step + 1 - window
    if last < 0:
        notes.append("The recording is shorter than one window, so it was taken whole")
    last = max(last, 0)
    starts: Any = np.sort(rng.integers(0, last + 1, snippets)) if snippets else range(0, last + 1, window)
    span = windows.am_span(window) if preprocessing["am"] else window
    cuts = windows.cut(sound.blocks(rate // step), (start // step for start in starts), span)
    for samples, start in zip(cuts, starts, strict=True):
        if preprocessing["am"]:
            samples = windows.modulate(samples / (spread or 1), start % step, window)
        yield Row(pieces(np.split(samples, range(longest, len(samples), longest))), start / rate)


class RowSum:
    """Gathers the features and views of a row's pieces as they arrive."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str, int], Array] = {}
        self._weights: dict[tuple[str, int], float] = {}

    def add(self, piece: Piece, values: Array, output: str = "features") -> None:
        key = output, piece.slot
        self._sums[key] = self._sums.get(key, 0) + piece.weight * values.astype(float)
        self._weights[key] = self._weights.get(key, 0) + piece.weight

    def _joined(self, output: str) -> Array:
        return np.concatenate([self._sums[key] / self._weights[key] for key in sorted(self._sums) if key[0] == output])

    def features(self, recipe: dict[str, Any]) -> Array:
        joined = self._joined("features")
        # tanh would hide an overflow as ±1, so it becomes a NaN that the caller reports.
        joined[np.isinf(joined)] = np.nan
        return (np.tanh(joined) if recipe["activation"] else joined).astype(np.float32)

    def view(self, name: str) -> Array:
        return self._joined(name).astype(np.float32)
