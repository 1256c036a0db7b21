"""The features that a grouping is tested on."""

from deeptest_cli.stats.sample.pool import Pool
from deeptest_cli.stats.sample.rows import Rows

from .grouping import Grouping
from .study import Study


def observed(study: Study, grouping: Grouping) -> Rows:
    """One row for each observation."""
    return grouping.observed(study.rows)


class Pools:
    """Groupings of the same observations share a pool, and with it the decomposition."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._latest: tuple[list[bytes | None], Pool] | None = None

    def of(self, grouping: Grouping) -> Pool:
        means = grouping.means
        parts = (grouping.rows, grouping.strata, *((means.rows, means.cells) if means else ()))
        key = [None if part is None else part.tobytes() for part in parts]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, Pool(observed(self.study, grouping), grouping.design)
        return self._latest[1]
