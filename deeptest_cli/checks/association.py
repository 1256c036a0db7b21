"""Whether something about the rows goes with the groups. It is tested as the features are, under the design."""

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.stats.engine import run
from deeptest_cli.stats.result import InputError, Options
from deeptest_cli.stats.sample.pool import Pool
from deeptest_cli.study.grouping import Grouping

MOST_OBSERVATIONS = 2000  # of a group


def sample_of(grouping: Grouping, most: int = MOST_OBSERVATIONS) -> Array:
    """Observations, ascending: all, or a seeded sample from each group. Small strata, such as pairs, stay whole."""
    labels, design = grouping.halves, grouping.design
    if np.bincount(labels).max() <= most:
        return np.arange(len(labels))
    rng = np.random.default_rng(0)
    small = len(design.stratum_sizes) > most / 8
    lottery = rng.random(len(design.stratum_sizes))[design.strata] if small else rng.random(len(labels))
    groups = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
    return np.sort(np.concatenate([rows[np.argsort(lottery[rows])[:most]] for rows in groups]))


def follows_groups(grouping: Grouping, values: Array, alpha: float) -> bool:
    """`values` has a row for each of the grouping's rows."""
    sample = sample_of(grouping)
    values = grouping.means.average(values) if grouping.means else values
    try:
        pool = Pool(values[sample], grouping.design.take(sample))
        options = Options("permutation", 1999, alpha=alpha, screening=True)
        return run("dmmd", pool, grouping.target[sample], options).p_value <= alpha
    except InputError:
        return False
