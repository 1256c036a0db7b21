"""An epoch's batches. Each is a function of the seed, the epoch and its number, so a resumed run repeats them."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from deeptest_cli.embedding.threads import in_order
from deeptest_cli.media import windows
from deeptest_cli.stats.result import Array

from .decoded import Decoded

MOST_SNIPPETS = {"training": 1 << 16, "validation": 1 << 13}  # in an epoch, so that checkpoints stay frequent
LARGEST_ZOOM = 0.8  # the smallest share of an image's side that a random crop keeps


@dataclass(frozen=True)
class Batch:
    inputs: Array
    labels: Array
    weights: Array
    """Makes every class count alike. The mean over an epoch is 1."""
    crops: Array | None = None
    """For images in training: an affine map for each, which crops and may mirror it."""


def stored_window(preprocessing: dict[str, Any]) -> int | None:
    """How many stored samples one snippet takes; None if the data is not audio."""
    if preprocessing["input"] != "waveform":
        return None
    return windows.am_span(preprocessing["longest"]) if preprocessing["am"] else preprocessing["longest"]


class Batches:
    def __init__(
        self,
        data: Decoded,
        spans: Array,
        preprocessing: dict[str, Any],
        side: str,
        size: int,
        seed: int,
        *,
        augment: bool = False,
        noise: float = 0.0,
    ) -> None:
        self._data, self._preprocessing, self._noise = data, preprocessing, noise
        self._window = stored_window(preprocessing)
        self._fresh, self._seed = side == "training", seed
        self._augment = augment and preprocessing["input"] == "image"
        if self._window:
            wanted = (spans[:, 2] - spans[:, 1]) / self._window
            wanted *= min(MOST_SNIPPETS[side] / wanted.sum(), 1)
            spans = np.repeat(spans, np.ceil(wanted).astype(int), axis=0)
        self._spans = spans
        self._labels = data.corpus.labels[spans[:, 0]]
        counts = np.bincount(self._labels)
        self._weights = (len(spans) / np.count_nonzero(counts) / counts[self._labels]).astype(np.float32)
        # Batch norm cannot train on one example, so no batch is left with just one.
        self._count = (
            math.ceil(len(spans) / size) if size == 1 else max(min(math.ceil(len(spans) / size), len(spans) // 2), 1)
        )

    def __len__(self) -> int:
        return self._count

    def epoch(self, number: int) -> Generator[Batch, None, None]:
        """Validation gives the same batches in every epoch."""
        key = [self._seed, number if self._fresh else 0, self._fresh]
        parts = np.array_split(np.random.default_rng(key).permutation(len(self._spans)), self._count)
        return in_order(
            lambda index: self._batch(parts[index], np.random.default_rng([*key, index + 1])),
            range(self._count),
            1,
        )

    def _batch(self, chosen: Array, rng: np.random.Generator) -> Batch:
        form, size = self._preprocessing["input"], self._preprocessing.get("size", 0)
        if self._window:
            inputs = np.stack([self._snippet(*span, rng) for span in self._spans[chosen]])
            if self._noise:
                spreads = np.float32(self._noise) * rng.random((len(inputs), 1), np.float32)
                inputs += spreads * rng.standard_normal(inputs.shape, np.float32)
        else:
            shape = {"image": (3, size, size), "grid": (size,) * 3, "features": (size,)}[form]
            inputs = np.stack([self._data[item].reshape(shape) for item in self._spans[chosen, 0]], dtype=np.float32)
        return Batch(
            inputs,
            self._labels[chosen],
            self._weights[chosen],
            _crops(len(chosen), rng) if self._augment else None,
        )

    def _snippet(self, item: int, start: int, stop: int, rng: np.random.Generator) -> Array:
        assert self._window
        first = start + rng.integers(max(stop - start - self._window, 0) + 1)
        samples = self._data[item][first : min(first + self._window, stop)]
        length = self._preprocessing["longest"]
        if self._preprocessing["am"]:
            return windows.modulate(samples, int(rng.integers(windows.AM_STEP)), length)
        return np.pad(samples, (0, length - len(samples)))


def _crops(count: int, rng: np.random.Generator) -> Array:
    zoom = rng.uniform(LARGEST_ZOOM, 1, (count, 2))
    maps = np.zeros((count, 2, 3), np.float32)
    maps[:, 0, 0], maps[:, 1, 1] = zoom[:, 0] * rng.choice([-1, 1], count), zoom[:, 1]
    maps[:, :, 2] = rng.uniform(-1, 1, (count, 2)) * (1 - zoom)
    return maps
