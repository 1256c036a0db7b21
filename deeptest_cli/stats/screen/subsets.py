"""A treatment's p-value: how its wells' block of a matrix ranks among other choices of as many wells of each stratum.

A choice of r wells costs r² look-ups, however many controls there are.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from deeptest_cli.stats.result import Array

ENOUGH = 50  # choices as extreme as the treatment, at which a p-value is known to about 14%
FIRST_DRAWS = 400
TIES = 1e-7  # of the largest entry

Shape = tuple[tuple[int, int], ...]
"""For each stratum: its wells, and how many of them are the treatment's."""


@dataclass(frozen=True)
class Rank:
    statistic: float
    p_value: float
    z: float
    """The statistic's standard score under the null, which orders p-values that tie at their floor."""
    permutations: int | None
    settled: bool
    """Whether more permutations would change nothing that matters."""
    at_floor: bool = False


def choices(shape: Shape) -> int:
    return math.prod(math.comb(wells, chosen) for wells, chosen in shape)


def floor_of(shape: Shape) -> float:
    """The smallest p-value there can be. Where the treatment is half of every stratum, the controls do as well."""
    return (1 + all(wells == 2 * chosen for wells, chosen in shape)) / min(choices(shape), 10**300)


@lru_cache(8)
def _listed(shape: Shape) -> Array:
    """Wells × choices, with the strata end to end."""
    starts = itertools.accumulate((wells for wells, _ in shape), initial=0)
    own = [
        itertools.combinations(range(start, start + wells), chosen)
        for start, (wells, chosen) in zip(starts, shape, strict=False)
    ]
    return np.array([sum(parts, ()) for parts in itertools.product(*own)]).T


def _drawn(shape: Shape, count: int, rng: np.random.Generator) -> Array:
    parts, start = [], 0
    for wells, chosen in shape:
        if chosen**2 > 2 * wells:
            picks = np.argpartition(rng.random((wells, count)), chosen - 1, axis=0)[:chosen]
        else:  # Floyd's algorithm
            picks = np.empty((chosen, count), np.intp)
            for place, last in enumerate(range(wells - chosen, wells)):
                pick = rng.integers(last + 1, size=count)
                picks[place] = np.where((picks[:place] == pick).any(axis=0), last, pick) if place else pick
        parts.append(picks + start)
        start += wells
    return np.concatenate(parts)


def _sums(matrix: Array, picks: Array) -> Array:
    if len(picks) > len(matrix) / 10 + 4:
        members = np.zeros((picks.shape[1], len(matrix)))
        members[np.arange(picks.shape[1]), picks] = 1
        return np.einsum("ij,ij->i", members @ matrix, members)
    flat, total = matrix.ravel(), np.diagonal(matrix)[picks].sum(axis=0)
    for place in range(1, len(picks)):
        total += 2 * flat[picks[place] * len(matrix) + picks[:place]].sum(axis=0)
    return total


def rank_of(matrix: Array, strata: Array, own: Array, most: int, rng: np.random.Generator, stop_early: bool) -> Rank:
    """`own` are the treatment's places. All choices are listed if there are at most `most`, and otherwise drawn.

    Drawing stops at the `ENOUGH`-th choice that is as extreme, and p is then ENOUGH/draws (Besag and Clifford 1991).
    """
    order = np.argsort(strata, kind="stable")
    wells, chosen = np.unique(strata, return_counts=True)[1], np.unique(strata[own], return_counts=True)[1]
    shape = tuple(zip(wells.tolist(), chosen.tolist(), strict=True))
    observed, floor = float(matrix[np.ix_(own, own)].sum()), floor_of(shape)
    least = observed - TIES * max(matrix.max(), -matrix.min())
    step = max((1 << 21) // (len(matrix) if len(own) > 8 else len(own)), 16)
    if choices(shape) <= most:
        picks = order[_listed(shape)]
        null = np.concatenate(
            [_sums(matrix, picks[:, start : start + step]) for start in range(0, picks.shape[1], step)]
        )
        p_value = max(float(np.mean(null >= least)), floor)
        return Rank(observed, p_value, standard_score(observed, null), len(null), True, p_value <= floor < 1)
    done, extreme, z = 0, 0, 0.0
    while done < most:
        null = _sums(matrix, order[_drawn(shape, min(max(3 * done, FIRST_DRAWS), step, most - done), rng)])
        z = standard_score(observed, null) if not done or len(null) > 4 * FIRST_DRAWS else z
        places = np.flatnonzero(null >= least)
        if stop_early and extreme + len(places) >= ENOUGH:
            draws = done + int(places[ENOUGH - extreme - 1]) + 1
            return Rank(observed, max(ENOUGH / draws, floor), z, draws, True)
        done, extreme = done + len(null), extreme + len(places)
    p_value = max((1 + extreme) / (1 + most), floor)
    return Rank(observed, p_value, z, most, False, p_value <= max(floor, 1 / (1 + most)))


def standard_score(observed: float, null: Array) -> float:
    return float((observed - null.mean()) / (null.std() or np.inf))
