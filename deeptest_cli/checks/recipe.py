"""The `recipe` warning: sets that one function may not have made."""

from deeptest_cli.stats.result import Caution
from deeptest_cli.tables.compatible import mismatch, reference

from .case import Case


def check(case: Case) -> list[Caution]:
    sets, cautions = case.study.sets, []
    first = reference(sets)
    for other in sets:
        if problem := mismatch(sets, other):
            cautions.append(Caution("recipe", f"{problem.problem} That alone can make them differ."))
        elif first.recipe and not other.recipe:
            message = f"{other.name} has no recipe; make sure that it was made exactly as {first.name} was."
            cautions.append(Caution("recipe", message))
    return cautions
