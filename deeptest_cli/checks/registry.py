"""The checks, in the order of their warnings. A new one is a module with `check(case)`, and a line here."""

from importlib import import_module

from deeptest_cli.stats.result import Caution

from .case import Case

CHECKS = (
    "recipe",
    "unmatched",
    "confound",
    "missing",
    "design",
    "leakage",
    "duplicates",
    "repeated",
    "statistic",
)


def run_checks(case: Case) -> list[Caution]:
    """Each warning once."""
    modules = (import_module(f".{name}", __package__) for name in CHECKS)
    return list(dict.fromkeys(caution for module in modules for caution in module.check(case)))
