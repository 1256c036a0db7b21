"""Whether sets may be compared at all."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from deeptest_cli.errors import UserError, some
from deeptest_cli.nets.recipe import differences
from deeptest_cli.stats.result import Caution
from deeptest_cli.store.feature_set import FeatureSet

_FLAGS = (
    "net",
    "weights",
    "precision",
    "device",
    "intensity",
    "background",
    "volume",
    "window",
    "am",
    "noise",
)


def recipe_problem(first: FeatureSet, second: FeatureSet) -> UserError | None:
    """The refusal, if both sets have recipes and they differ."""
    if first.recipe is None or second.recipe is None or not (found := differences(first.recipe, second.recipe)):
        return None
    details = "; ".join(f"{key}: {a} and {b}" for key, a, b in found)
    flags = " and ".join(f"--{key}" for key, _, _ in found if key in _FLAGS)
    return UserError(
        f"{first.name} and {second.name} were embedded differently ({details}).",
        f"Embed both with the same {flags or 'options'}.",
    )


def comparable(sets: Sequence[FeatureSet], allow: Collection[str]) -> tuple[list[FeatureSet], list[Caution]]:
    """The sets with their columns in one order, and warnings; or a refusal."""
    first = next((found for found in sets if found.recipe), sets[0])
    cautions = []
    for other in sets:
        problem = recipe_problem(first, other) or _names_problem(sets[0], other)
        if first.dim != other.dim:
            nets = (
                f" ({first.recipe.get('net')} and {other.recipe.get('net')})" if first.recipe and other.recipe else ""
            )
            raise UserError(
                f"{first.name} has {first.dim} columns and {other.name} has {other.dim}{nets}.",
                "Embed both with the same --net.",
            )
        if problem and "recipe" not in allow:
            raise UserError(problem.problem, f"{problem.fix} --allow recipe runs the test anyway.")
        if problem:
            cautions.append(Caution("recipe", f"{problem.problem} That alone can make them differ."))
        elif first.recipe and not other.recipe:
            message = f"{other.name} has no recipe; make sure that it was made exactly as {first.name} was."
            cautions.append(Caution("recipe", message))
    return [_in_order_of(sets[0], found) for found in sets], cautions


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
