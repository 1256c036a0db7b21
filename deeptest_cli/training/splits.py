"""Held-out, validation and training data. What belongs together always falls on one side."""

import hashlib
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError
from deeptest_cli.stats.sample.design import codes_of

from .decoded import Decoded
from .plan import Plan

STRETCHES = 20  # into which a class's only recording is cut


@dataclass(frozen=True)
class Split:
    """Each side is an array of spans: rows of (item, start, stop) in the item's values."""

    training: Array
    validation: Array
    used: Array
    """The items that the net sees, in training or in validation."""


def _bundles(data: Decoded) -> Array:
    """Numbers the items so that those with the same content, or of the same unit, share a number."""
    contents = codes_of(np.array(data.hashes))
    if not data.corpus.units.any():
        return contents
    units = codes_of(data.corpus.units) + contents.max() + 1
    links = coo_array((np.ones(len(units)), (contents, units)), (units.max() + 1,) * 2)
    return connected_components(links, directed=False)[1][contents]


def _portion(share: float, count: int) -> int:
    """That share of `count`, but at least one, and never all."""
    return min(max(round(share * count), 1), count - 1)


def _set_aside(items: Array, data: Decoded, share: float, purpose: str) -> Array:
    """About this share of each class's bundles. Content decides, not names or order."""
    bundles, labels = _bundles(data), data.corpus.labels
    tickets: dict[int, str] = {}
    classes: dict[int, set[int]] = {}
    for item in items:
        ticket = hashlib.sha256(f"{purpose} {data.hashes[item]}".encode()).hexdigest()
        tickets[bundles[item]] = min(ticket, tickets.get(bundles[item], ticket))
        classes.setdefault(bundles[item], set()).add(labels[item])
    alike: dict[frozenset[int], list[int]] = {}
    for bundle in sorted(tickets, key=tickets.__getitem__):
        alike.setdefault(frozenset(classes[bundle]), []).append(bundle)
    chosen = [bundle for queue in alike.values() for bundle in queue[: _portion(share, len(queue))]]
    return items[np.isin(bundles[items], chosen)]


def split(data: Decoded, plan: Plan, window: int | None) -> Split:
    """`window` is the length of a snippet, in stored samples, for audio."""
    corpus, seed = data.corpus, plan.settings.method.seed
    used = np.arange(len(corpus.items))
    if plan.holdout:
        held = _set_aside(used, data, plan.holdout, f"holdout {seed}")
        for label in set(corpus.labels) - set(corpus.labels[held]):
            raise UserError(
                f"nothing of {corpus.classes[label]} can be held out: it has only one "
                f"{'unit' if plan.unit else 'file'}.",
                "Add more, or train on other data without --holdout.",
            )
        used = np.setdiff1d(used, held)
    checked = _set_aside(used, data, plan.validation, f"validation {seed}")
    lengths = np.diff(data.offsets)
    training: list[tuple[int, int, int]] = []
    validation = [(item, 0, lengths[item]) for item in checked]
    rng = np.random.default_rng([seed, 0])
    covered = set(corpus.labels[checked])
    for item in np.setdiff1d(used, checked):
        count = max(min(STRETCHES, lengths[item] // window), 1) if window and corpus.labels[item] not in covered else 1
        edges = np.linspace(0, lengths[item], count + 1).astype(int)
        aside = rng.permutation(count)[: _portion(plan.validation, count)]
        for index, (start, stop) in enumerate(pairwise(edges)):
            (validation if index in aside else training).append((item, start, stop))
    if not validation or len(training) < 2:
        raise UserError(
            f"{len(used)} items are too few to train on and to keep some for validation.",
            "Give more files or units.",
        )
    return Split(np.array(training), np.array(validation), used)
