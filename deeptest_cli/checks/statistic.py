"""What the statistics say of their own nulls: `too-small` and `lopsided`."""

from deeptest_cli.stats.result import Caution

from .case import Case


def check(case: Case) -> list[Caution]:
    return [caution for result in case.results for caution in result.warnings]
