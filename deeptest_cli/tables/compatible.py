"""Whether sets may be compared at all."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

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
    """The sets with their columns in one order, or a refusal."""
    first = reference(sets)
    for other in sets:
        if first.dim != other.dim:
            nets = (
                f" ({first.recipe.get('net')} and {other.recipe.get('net')})" if first.recipe and other.recipe else ""
            )
            raise UserError(
                f"{first.name} has {first.dim} columns and {other.name} has {other.dim}{nets}.",
                "Embed both with the same --net.",
            )
        if "recipe" not in allow and (problem := mismatch(sets, other)):
            raise UserError(problem.problem, f"{problem.fix} --allow recipe runs the test anyway.")
    return [_in_order_of(sets[0], found) for found in sets]


def _names_problem(first: FeatureSet, second: FeatureSet) -> UserError | None:
    odd = set(first.column_names) ^ set(second.column_names)
    if not (first.column_names and second.column_names and odd):
        return None
    return UserError(
        f"{first.name} and {second.name} name their columns differently ({some(sorted(odd), 4)}).",
        "Give both the same header.",
    )


def _in_order_of(first: FeatureSet, other: FeatureSet) -> FeatureSet:
    names = first.column_names
    if names == other.column_names or len(set(names)) < len(names) or sorted(names) != sorted(other.column_names):
        return other
    order = [other.column_names.index(name) for name in names]
    return replace(other, features=np.asarray(other.features)[:, order], column_names=names)
