"""Whether sets may be compared at all."""

from collections.abc import Collection, Sequence

from deeptest_cli.errors import UserError, some
from deeptest_cli.store.feature_set import FeatureSet
from deeptest_cli.store.recipes import recipe_problem


def mismatch(sets: Sequence[FeatureSet], other: FeatureSet) -> UserError | None:
    """Why one of the sets was not made as the rest were, if it was not."""
    return recipe_problem(reference(sets), other) or _names_problem(sets[0], other)


def reference(sets: Sequence[FeatureSet]) -> FeatureSet:
    """The set whose recipe the others must have."""
    return next((found for found in sets if found.recipe), sets[0])


def comparable(sets: Sequence[FeatureSet], allow: Collection[str]) -> list[FeatureSet]:
    """The sets, or a refusal."""
    first = reference(sets)
    for other in sets:
        if first.dim != other.dim:
            nets = (
                f" ({first.recipe.get('net')} and {other.recipe.get('net')})" if first.recipe and other.recipe else ""
            )
            odd = sorted(set(first.column_names) ^ set(other.column_names))
            named = first.column_names and other.column_names and odd
            raise UserError(
                f"{first.name} has {first.dim} columns and {other.name} has {other.dim}{nets}.",
                f"Only one has {some(odd, 4)}; choose with --ignore or --features."
                if named
                else "Embed both with the same --net.",
            )
        if "recipe" not in allow and (problem := mismatch(sets, other)):
            raise UserError(problem.problem, f"{problem.fix} --allow recipe runs the test anyway.")
    return list(sets)


def _names_problem(first: FeatureSet, second: FeatureSet) -> UserError | None:
    odd = set(first.column_names) ^ set(second.column_names)
    if not (first.column_names and second.column_names and odd):
        return None
    return UserError(
        f"{first.name} and {second.name} name their columns differently ({some(sorted(odd), 4)}).",
        "Give both the same header.",
    )
