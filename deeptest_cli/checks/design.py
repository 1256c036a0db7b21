"""What building the design had to leave out or assume."""

from deeptest_cli.stats.result import Caution

from .case import Case


def check(case: Case) -> list[Caution]:
    return list(case.grouping.cautions)
