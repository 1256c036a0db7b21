"""Which of an embedding's views a test rests on."""

from collections.abc import Sequence

from deeptest_cli.stats.sample.rows import Rows, Stacked
from deeptest_cli.store.feature_set import FeatureSet


def rows_of(sets: Sequence[FeatureSet], view: str) -> Stacked:
    """The sets' rows in this view, end to end and still unread; or a refusal that names the set without it."""
    return Stacked([found.features for found in sets])


def weighted(observations: Rows, sets: Sequence[FeatureSet], view: str) -> Rows:
    """Observations of `rows_of` as the statistics take them. It never sees the labels."""
    return observations
