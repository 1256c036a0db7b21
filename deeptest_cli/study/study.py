"""A study: sets that may be compared, and what is known about their rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from deeptest_cli.stats.sample.rows import Stacked
from deeptest_cli.store.feature_set import FeatureSet
from deeptest_cli.tables.compatible import comparable
from deeptest_cli.tables.facts.columns import Columns
from deeptest_cli.tables.facts.table import Table

from .planner import Planner
from .request import Request


@dataclass(frozen=True)
class Study:
    request: Request
    sets: list[FeatureSet]
    rows: Stacked
    """The sets' features, end to end."""
    columns: Columns
    by: list[str]
    """The columns that split the rows, with globs expanded."""
    planner: Planner
    notes: list[str]


def build(sets: Sequence[FeatureSet], table: Table | None, request: Request) -> Study:
    sets = comparable(sets, request.allow)
    columns = Columns(sets, table, request.sources)
    notes = [*(note for found in sets for note in found.notes), *columns.notes]
    rows = Stacked([found.features for found in sets])
    return Study(request, sets, rows, columns, columns.expand(request.by), Planner(columns, request), notes)
