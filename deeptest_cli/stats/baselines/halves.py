"""The seeded split that the tuned baselines share."""

import numpy as np

from deeptest_cli.stats.result import Array, InputError, Options


def shuffled_groups(labels: Array, options: Options) -> tuple[Array, Array]:
    """Each group's rows in random order. Swapping the groups swaps the two lists and no more."""
    order = options.rng("split").permutation(len(labels))
    return order[labels[order] == 0], order[labels[order] == 1]


def halves(stat: str, labels: Array, options: Options) -> tuple[Array, Array]:
    """Rows to tune on and rows to test on, each half of each group, in ascending order."""
    groups = shuffled_groups(labels, options)
    if min(map(len, groups)) < 4:
        raise InputError(f"{stat} splits each group in half, so it needs at least 4 observations in each.")
    tuning = np.concatenate([rows[: len(rows) // 2] for rows in groups])
    testing = np.concatenate([rows[len(rows) // 2 :] for rows in groups])
    return np.sort(tuning), np.sort(testing)
