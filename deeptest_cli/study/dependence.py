"""The `duplicates` and `repeated` warnings: rows that are counted as independent and are not."""

import numpy as np

from deeptest_cli.errors import counted, some
from deeptest_cli.stats.result import Array, Caution
from deeptest_cli.stats.rows import slices, take

from .grouping import Grouping
from .study import Study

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


def _first_alike(codes: Array) -> Array:
    """For each entry, the place of the first with the same value."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return first[inverse]


def duplicates(study: Study, grouping: Grouping) -> list[Caution]:
    rows, columns = grouping.rows, study.columns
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


def repeated(study: Study, grouping: Grouping) -> list[Caution]:
    """Several observations of one BIDS subject, or of one row of the table, that the design does not tie together."""
    columns, request = study.columns, study.request
    if request.unit:
        return []
    candidates = {}
    if all(found.read_ids for found in study.sets) and any("sub-" in row_id for row_id in columns.ids):
        candidates["sub"] = columns.own("sub")
    if columns.match and columns.match.column:
        candidates[columns.match.column] = columns[columns.match.column]
    leaders = grouping.rows[np.unique(grouping.observation_of_row, return_index=True)[1]]
    strata = grouping.design.strata
    for name, values in candidates.items():
        assert values is not None
        subjects = values[leaders[-len(strata) :]]
        names, codes, counts = np.unique(subjects, return_inverse=True, return_counts=True)
        cells = np.unique(codes * (strata.max() + 1) + strata)
        # Permuting within a subject is sound, if no stratum mixes subjects. Pairs must be one to a subject.
        if len(cells) == strata.max() + 1 and not (request.paired and len(cells) > len(names)):
            continue
        if len(again := names[(counts > 1) & (names != "")]):
            message = (
                f"{counted(len(again), 'subject')} ({some(again, 3)}) gave several observations, which count as "
                f"independent and can make the p-value far too small; pass --unit {name}."
            )
            return [Caution("repeated", message)]
    return []
