"""A study: sets that may be compared, and the groupings that were asked for."""

from collections import Counter

import numpy as np

from deeptest_cli.errors import UserError, counted, some
from deeptest_cli.events import Events
from deeptest_cli.stats.pool import Pool
from deeptest_cli.stats.result import Caution
from deeptest_cli.stats.rows import Stacked

from . import levels, sets
from .columns import Columns
from .compatible import comparable
from .grouping import Grouping
from .planner import Planner, TooFew
from .request import Request

MOST_GROUPS = 50


class Study:
    def __init__(self, request: Request, events: Events) -> None:
        if len(request.sets) < 2 and not request.by:
            raise UserError(
                f"{some(request.sets)} is only one set.",
                "Name another, or split it into groups with --by COLUMN.",
            )
        if not request.by and (request.levels or request.cut):
            raise UserError("--levels and --cut apply to a column.", "Name it with --by.")
        self.request = request
        self.sets, self.cautions = comparable(sets.load(request.sets, request.settings, events), request.allow)
        self.rows = Stacked([found.features for found in self.sets])
        self.columns = Columns(self.sets, request.sources)
        self.by = self.columns.expand(request.by)
        self.planner = Planner(self.columns, request)
        self.notes = [*(note for found in self.sets for note in found.notes), *self.columns.notes]
        self.cautions += self._idle_table_rows()
        self._shared: tuple[list[bytes | None], Pool] | None = None

    def _idle_table_rows(self) -> list[Caution]:
        table, match = self.columns.table, self.columns.match
        if table is None or match is None or match.column is None:
            return []
        used = {row for rows in match.rows for row in rows}
        idle = [
            value or f"line {table.lines[row]}"
            for row, value in enumerate(table.columns[match.column])
            if row not in used
        ]
        message = f"No file matches {counted(len(idle), 'row')} of {table.path}: {some(idle)}."
        return [Caution("unmatched", message)] if idle else []

    def grouping(self, by: str | None) -> Grouping:
        """By a column, or by set."""
        if by is None:
            seen: Counter[str] = Counter()
            names = []
            for found in self.sets:
                seen[found.name] += 1
                names.append(found.name + (f" ({seen[found.name]})" if seen[found.name] > 1 else ""))
            return self.planner.grouping(None, names, self.columns.set_of_row)
        names, labels = levels.split(self.columns, by, self.request.levels, self.request.cut)
        if len(names) > MOST_GROUPS:
            raise UserError(
                f"column {by} has {len(names):,} different values, and a test takes at most {MOST_GROUPS} groups.",
                "Split numbers with --cut median, or choose groups with --levels.",
            )
        if len(names) < 2:
            problem = f"column {by} has {f'only the value {names[0]}' if names else 'no value for any row'}."
            raise TooFew(problem, "A test needs two groups.", [])
        return self.planner.grouping(by, names, labels)

    def subset(self, grouping: Grouping, wanted: list[int]) -> Grouping:
        """Some of a grouping's groups, with the design applied to them alone."""
        labels = np.full(self.columns.size, -2)
        for place, label in enumerate(wanted):
            labels[grouping.rows[grouping.row_labels == label]] = place
        return self.planner.grouping(grouping.by, [grouping.names[label] for label in wanted], labels)

    def without_rare_levels(self, by: str) -> Grouping | None:
        """For one of many columns: its grouping without the levels of one observation, if two groups are left."""
        names, labels = levels.split(self.columns, by, (), self.request.cut)
        wanted = [name for name in names if not self.request.levels or name in self.request.levels]
        while len(wanted) > 1:
            places = np.array([*(wanted.index(name) if name in wanted else -2 for name in names), -1])
            try:
                return self.planner.grouping(by, wanted, places[labels])
            except TooFew as error:
                wanted = [name for label, name in enumerate(wanted) if label not in error.labels]
        return None

    def pool(self, grouping: Grouping) -> Pool:
        """Groupings of the same observations share a pool, and with it the decomposition."""
        means = grouping.means
        parts = (grouping.rows, grouping.strata, *((means.rows, means.cells) if means else ()))
        key = [None if part is None else part.tobytes() for part in parts]
        if self._shared is None or self._shared[0] != key:
            self._shared = key, Pool(grouping.observed(self.rows), grouping.design)
        return self._shared[1]
