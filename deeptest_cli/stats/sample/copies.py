"""Rows that are far closer to each other than chance allows. Nothing here sees the labels.

A pair's closeness is its distance over the smaller of its two rows' distances to their tenth neighbours. Where the data
has m dimensions locally, chance gives about 5 N tᵐ pairs below t, so the thresholds follow the data's own m.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deeptest_cli.stats.result import Array

from .kernels import squared_distances
from .rows import Rows, slices, take

NEIGHBOUR = 10
LOOSEST, CLOSEST = 0.5, 0.15
SUREST = 0.3  # two takes of a word by one speaker come this close
WIDE = 40  # columns
CERTAIN, LIKELY = 0.005, 1.0  # pairs that chance is expected to give below each threshold
USUAL = 2.0  # times the median, at most, is a row's squared distance to its tenth neighbour taken to be
EXACT_ROWS = 2000
LEAF_ROWS = 1024
SEARCHED_ROWS = 10_000
SKETCH = 128
TREES = 3


@dataclass(frozen=True)
class Pairs:
    first: Array
    second: Array
    certain: Array
    """The others are likely: chance gives about one such pair in a data set."""

    def __len__(self) -> int:
        return len(self.first)

    def where(self, keep: Array) -> "Pairs":
        return Pairs(self.first[keep], self.second[keep], self.certain[keep])

    def among(self, rows: Array) -> "Pairs":
        """With each place replaced by that entry of `rows`."""
        return Pairs(rows[self.first], rows[self.second], self.certain)


def union(*parts: Pairs) -> Pairs:
    """Each pair once, the certain ones first."""
    none = np.zeros(0, np.intp)
    ends = np.sort([np.concatenate([none, *(getattr(part, end) for part in parts)]) for end in ("first", "second")], 0)
    certain = np.concatenate([none > 0, *(part.certain for part in parts)])
    order = np.argsort(~certain, kind="stable")
    once = np.sort(np.unique(ends[:, order], axis=1, return_index=True)[1])
    return Pairs(ends[0], ends[1], certain).where(order[once])


def clusters(size: int, pairs: Pairs) -> Array:
    """For each row, the lowest row that a chain of pairs ties it to."""
    lowest = np.arange(size)
    while (lowest[pairs.first] != lowest[pairs.second]).any():
        least = np.minimum(lowest[pairs.first], lowest[pairs.second])
        for ends in (pairs.first, pairs.second):
            np.minimum.at(lowest, ends, least)
        lowest = lowest[lowest]
    return lowest


def sketch(rows: Rows, width: int, standardise: bool) -> Array:
    """Centred rows, projected at random if they are wider than `width`. That keeps distances, roughly."""
    size, dim = rows.shape
    sample = np.asarray(take(rows, np.arange(min(size, max((1 << 21) // dim, 64))))[:], float)
    centre, spread = sample.mean(axis=0), sample.std(axis=0)
    floor = 1e-9 * np.abs(centre) + 1e-300
    factors = np.where(spread > floor, 1 / np.maximum(spread if standardise else spread.max(), floor), 0)
    if dim <= width:
        return (rows[:] - centre) * factors
    turn = (np.random.default_rng(0).standard_normal((dim, width)) * factors[:, None]).astype(np.float32)
    return np.concatenate([(rows[block] - centre).astype(np.float32) @ turn for block in slices(size, dim)])


class _Ranked:
    """Each column as its rank in a sample. With a long tail, most rows would otherwise lie together near 0."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self.shape = rows, rows.shape
        sample = np.asarray(take(rows, np.arange(0, rows.shape[0], rows.shape[0] // 200 + 1))[:])
        self._knots = [np.unique(column, return_counts=True) for column in sample.T]

    def __getitem__(self, rows: slice) -> Array:
        pairs = zip(np.asarray(self._rows[rows]).T, self._knots, strict=True)
        return np.array(
            [np.interp(column, values, np.cumsum(counts) - counts / 2) for column, (values, counts) in pairs]
        ).T


def near_pairs(rows: Rows, standardise: bool, everywhere: bool, surest: float = SUREST) -> Pairs:
    """Up to `EXACT_ROWS`, all pairs are compared. Beyond, those in the leaves of random-projection trees are.

    Unless `everywhere`, a large set is searched only in one region of `SEARCHED_ROWS`, which keeps copies together.
    No pair is certain above the closeness `surest`.
    """
    size, dim = rows.shape
    rng, chosen = np.random.default_rng(0), np.arange(size)
    if size > SEARCHED_ROWS and not everywhere:
        rough = sketch(rows, 4, standardise)
        chosen = np.sort(np.argsort(np.square(rough - rough[rng.integers(size)]).sum(axis=1))[:SEARCHED_ROWS])
    width = dim if size <= 500 else 2 * SKETCH if size <= EXACT_ROWS else SKETCH
    trees = TREES if everywhere and size > EXACT_ROWS else 1

    def search(values: Rows, loosest: float, surest: float) -> Pairs:
        points = sketch(values, width, standardise)
        if size < 8 or _is_coarse(points, dim):
            return union()
        leaves = [leaf for _ in range(trees) for leaf in _leaves(points, np.arange(len(points)), rng)]
        return union(
            *(_in_leaf(points[leaf].astype(float), len(points), loosest, surest).among(chosen[leaf]) for leaf in leaves)
        )

    if not (standardise and _has_long_tails(rows)):
        return search(take(rows, chosen), LOOSEST, surest)
    ranked = search(_Ranked(take(rows, chosen)), LOOSEST, surest)
    # Ranks blow up the rounding of values that crowd together, so a wide table's closest pairs count as they are.
    return union(ranked, search(take(rows, chosen), SUREST, CLOSEST)) if dim >= WIDE else ranked


def _has_long_tails(rows: Rows) -> bool:
    head = np.asarray(rows[:200], float)
    deviations = np.abs(head - np.median(head, axis=0))
    usual = np.median(deviations, axis=0)
    return bool(np.mean((deviations.max(axis=0) > 10 * usual) & (usual > 0)) > 0.1)


def _is_coarse(points: Array, dim: int) -> bool:
    """Among a few counts or categories, rows agree in nearly everything by chance."""
    head = points[:200]
    fine = np.sum(np.count_nonzero(np.diff(np.sort(head, axis=0), axis=0), axis=0) >= len(head) / 3)
    return dim < WIDE and bool(fine < min(dim, 6))


def _leaves(points: Array, rows: Array, rng: np.random.Generator) -> Iterator[Array]:
    if len(rows) <= (EXACT_ROWS if len(rows) == len(points) else LEAF_ROWS):
        yield rows
        return
    ends = points[rng.choice(rows, 2, replace=False)]
    for half in np.array_split(rows[np.argsort(points[rows] @ (ends[0] - ends[1]))], 2):
        yield from _leaves(points, half, rng)


def _in_leaf(points: Array, total: int, loosest: float, surest: float) -> Pairs:
    points = points - points.mean(axis=0)
    distances = squared_distances(points @ points.T)
    np.fill_diagonal(distances, np.inf)
    far = min(NEIGHBOUR, len(points) // 2)
    nearest = np.sort(np.partition(distances, far - 1, axis=1)[:, :far], axis=1)
    inner, outer = nearest[:, far // 2 - 1], nearest[:, -1]
    if not (usable := inner > 0).any():
        return union()
    # 1/m, from how the distance grows between the fifth neighbour and the tenth.
    growth = np.median(np.log(outer[usable] / inner[usable])) / 2 / np.sum(1 / np.arange(far // 2, far))
    certain, likely = (min(loosest, (count / (total * far / 2)) ** growth) ** 2 for count in (CERTAIN, LIKELY))
    # Far from all the rest, two rows are each other's nearest without being copies.
    outer = np.minimum(outer, USUAL * np.median(outer[usable]))
    first, second = np.nonzero(distances < likely * outer[:, None])
    ratios = distances[first, second] / np.maximum(np.minimum(outer[first], outer[second]), 1e-300)
    pairs = Pairs(first, second, ratios < min(certain, surest**2))
    order = np.argsort(ratios, kind="stable")
    return pairs.where(order[((first < second) & (ratios < likely))[order]])


def first_equal(rows: Rows) -> Array:
    """For each row, the first with the same values."""
    direction = np.random.default_rng(0).standard_normal(rows.shape[1])
    origin = np.asarray(rows[:1], float)
    prints = []
    for block in slices(*rows.shape):
        # One random projection, summed row by row, so that equal rows give equal bits.
        shifted = np.subtract(rows[block], origin, order="C")
        shifted *= direction
        prints.append(shifted.sum(axis=1))
    return first_alike(np.concatenate(prints))


def first_alike(codes: Array) -> Array:
    """For each entry, the place of the first with the same value."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return first[inverse]


def equal_by_chance(rows: Rows) -> bool:
    """Whether independent rows would often be equal too, as with a few counts or categories."""
    size, dim = rows.shape
    head = np.asarray(rows[: max((1 << 20) // dim, 64)])
    counts = (np.unique(column, return_counts=True)[1] for column in head.T)
    # Columns that go together agree more often than their product says, hence the root.
    agree = np.array([np.sum(count * (count - 1)) / (len(head) * (len(head) - 1)) for count in counts])
    return bool(size * (size - 1) / 2 * np.prod(agree) ** 0.75 > 0.01) and agree.min() < 1
