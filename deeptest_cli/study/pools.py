"""The features that a grouping is tested on."""

import numpy as np

from deeptest_cli.stats.sample.pool import Pool
from deeptest_cli.stats.sample.rows import Rows
from deeptest_cli.stats.sample.scaling import scaled

from . import views
from .grouping import Grouping
from .study import Study


def observed(study: Study, grouping: Grouping) -> Rows:
    """One row for each observation, scaled as the request says."""
    request, rows = study.request, grouping.observed(study.rows)
    if request.scale in ("z", "mad"):
        # Within the named strata only: scaling a pair would leave nothing but the signs of its differences.
        rows = scaled(np.asarray(rows[:]), str(request.scale), study.planner.strata_of(grouping.leaders))
    return views.weighted(rows, study.sets, request.view)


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
