"""Sham treatments: controls that lie as a real treatment's wells do. They show what the layout alone can do."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deeptest_cli.stats.result import Array

FEWEST_MOVED = 8
FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Shams:
    wells: list[Array]
    placed: bool
    """False where they were drawn at random."""


def shams_of(
    treatments: Sequence[Array],
    controls: Array,
    strata: Array,
    places: Array | None,
    most: int,
    rng: np.random.Generator,
) -> Shams:
    """`places` has each well's row and column. Every sham leaves at least one control in each of its strata."""
    templates = [treatments[index] for index in rng.permutation(len(treatments))[: 4 * most]]
    spare = np.bincount(strata[controls], minlength=strata.max() + 1)
    templates = [
        wells for wells in templates if (np.bincount(strata[wells], minlength=len(spare)) < spare)[strata[wells]].all()
    ]
    if places is not None:
        at: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for well in controls.tolist():
            at[tuple(places[well].tolist())][int(strata[well])].append(well)
        layouts = [_layout(wells, strata, places) for wells in templates]
        found = _distinct(_in_proportion(Counter(layouts), at, most, rng), most, rng)
        if len(found) < FEWEST_MOVED and layouts:
            drawn = (_regrouped(layouts[index % len(layouts)], at, rng) for index in range(2 * most))
            found = max(found, _distinct(list(filter(None, drawn)), most, rng), key=len)
        if found:
            return Shams(found, True)
    own = {stratum: controls[strata[controls] == stratum] for stratum in np.unique(strata[controls]).tolist()}
    chosen = [
        [
            well
            for stratum, count in Counter(strata[wells].tolist()).items()
            for well in rng.choice(own[stratum], count, False)
        ]
        for wells in (templates * most)[:most]
    ]
    return Shams(_distinct(chosen, most, rng), False)


Layout = tuple[tuple[int, int, int], ...]
Controls = dict[tuple[int, int], dict[int, list[int]]]


def _layout(wells: Array, strata: Array, places: Array) -> Layout:
    """Each well's row and column, counted from the first well's, and its stratum."""
    cells = sorted(
        (*place, stratum) for place, stratum in zip(places[wells].tolist(), strata[wells].tolist(), strict=True)
    )
    return tuple((row - cells[0][0], column - cells[0][1], stratum) for row, column, stratum in cells)


def _in_proportion(layouts: Counter[Layout], at: Controls, most: int, rng: np.random.Generator) -> list[list[int]]:
    """Each layout has the share of the shams that it has of the treatments, as far as the commonest allows.

    Otherwise a few odd treatments, which lack a well or have two on a plate, would give most of the shams.
    """
    moved = {layout: shams for layout, _ in layouts.most_common() if (shams := _moved(layout, at))}
    if not moved:
        return []
    commonest = next(iter(moved))
    each = min(len(moved[commonest]) / layouts[commonest], most / sum(layouts[layout] for layout in moved))
    counts = {layout: int(each * layouts[layout] + rng.random()) for layout in moved}
    return [shams[index] for layout, shams in moved.items() for index in rng.permutation(len(shams))[: counts[layout]]]


def _moved(layout: Layout, at: Controls) -> list[list[int]]:
    """The whole layout, shifted to wherever it lands on controls only."""
    needs, shams = Counter(layout), []
    for top, left in at:
        wells: list[int] = []
        for (row, column, stratum), count in needs.items():
            there = at.get((top + row, left + column), {}).get(stratum, [])
            if len(there) < count:
                break
            wells += there[:count]
        else:
            shams.append(wells)
    return shams


def _regrouped(layout: Layout, at: Controls, rng: np.random.Generator) -> list[int]:
    """Wells that share a position still do, at any position of the controls."""
    blocks: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    for row, column, stratum in layout:
        blocks[row, column][stratum] += 1
    positions, wells = list(at.values()), []
    free = [positions[index] for index in rng.permutation(len(positions))]
    for needs in blocks.values():
        fits = (
            there for there in free if all(len(there.get(stratum, ())) >= count for stratum, count in needs.items())
        )
        if (there := next(fits, None)) is None:
            return []
        free.remove(there)
        wells += [well for stratum, count in needs.items() for well in there[stratum][:count]]
    return wells


def _distinct(shams: list[list[int]], most: int, rng: np.random.Generator) -> list[Array]:
    once = sorted({tuple(sorted(wells)) for wells in shams})
    return [np.array(once[index]) for index in np.sort(rng.permutation(len(once))[:most])]


def beyond_chance(shams: Sequence[Array], rate: float, alpha: float) -> bool:
    """A binomial test. Shams that overlap count as only so many as their wells could make without overlap."""
    if not shams:
        return False
    from scipy.special import betainc

    runs = min(len(shams), len(np.unique(np.concatenate(shams))) / np.mean(list(map(len, shams))))
    return rate > alpha and bool(betainc(rate * runs, runs - rate * runs + 1, alpha) <= FALSE_ALARMS)
