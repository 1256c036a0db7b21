"""The `duplicates` warning: equal rows that are counted as independent."""

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import counted
from deeptest_cli.stats.result import Caution
from deeptest_cli.stats.sample.rows import slices, take
from deeptest_cli.study.study import Study

from .case import Case

MOST_HASHES = 200_000  # past this, equal files are found by their equal features alone


def _fingerprints(study: Study, rows: Array) -> Array:
    """One random projection of each row. Summed row by row, so that equal rows give equal bits."""
    chosen = take(study.rows, rows)
    direction = np.random.default_rng(0).standard_normal(chosen.shape[1])
    origin = np.asarray(chosen[:1], float)
    prints = []
    for block in slices(*chosen.shape):
        shifted = np.subtract(chosen[block], origin, order="C")
        shifted *= direction
        prints.append(shifted.sum(axis=1))
    return np.concatenate(prints)


def _differ_in_a_few_columns(study: Study, rows: Array) -> bool:
    """For a store by columns, whose rows are costly to read."""
    places, prints = np.unique(np.linspace(0, study.rows.shape[1] - 1, 8).astype(int)), []
    for part in study.rows.parts:
        if not hasattr(part, "by_columns") or (values := part.by_columns(places)) is None:
            return False
        prints.append(sum(column * weight for column, weight in zip(values.T, np.sqrt(places + 2.0), strict=True)))
    return len(np.unique(np.concatenate(prints)[rows])) == len(rows)


def _first_alike(codes: Array) -> Array:
    """For each entry, the place of the first with the same value."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return first[inverse]


def check(case: Case) -> list[Caution]:
    study, grouping = case.study, case.grouping
    rows, columns = grouping.rows, study.columns
    if _differ_in_a_few_columns(study, rows):
        return []
    originals = _first_alike(_fingerprints(study, rows))
    if len(rows) <= MOST_HASHES and all("content_hash" in found.meta and not found.windowed for found in study.sets):
        originals = np.minimum(originals, _first_alike(columns.own("content_hash")[rows].astype(str)))  # type: ignore[index]
    observation = grouping.observation_of_row
    copies = np.flatnonzero((observation != observation[originals]) & (observation >= 0))
    if not len(copies):
        return []
    across = int(np.sum(grouping.row_labels[copies] != grouping.row_labels[originals[copies]]))
    example = f"{columns.label(rows[copies[0]])} equals {columns.label(rows[originals[copies[0]]])}"
    message = (
        f"Found {counted(len(copies), 'duplicate row')}, {len(copies) - across:,} within a group and {across:,} across "
        f"groups ({example}). Copies within a group make the p-value too small, and across groups too large; remove "
        "them."
    )
    return [Caution("duplicates", message)]
