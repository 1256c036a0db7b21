"""The members of `fused`: quadratic forms vᵀAv that are built without the labels."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deeptest_cli.stats.dfda import leading_weights, paper_dimension
from deeptest_cli.stats.permutation.forms import quadratic, squared_projections
from deeptest_cli.stats.permutation.labellings import Dense, Labellings
from deeptest_cli.stats.result import Array


@dataclass(frozen=True)
class Member:
    name: str
    weight: float
    driver: str


LINEAR = (
    Member("mean", 3, "mean"),
    Member("four dimensions", 1, "mean"),
    Member("leading components", 1, "subtle"),
    Member("mild ridge", 2, "subtle"),
    Member("strong ridge", 1.5, "subtle"),
)
SPREAD = Member("spread", 1, "spread")
NEIGHBOURS = Member("neighbours", 1, "local")
MUTUAL = Member("mutual neighbours", 1, "local")
CELLS = Member("cells", 1.5, "local")
MILD = 3  # the place of the mild ridge


@dataclass(frozen=True)
class Forms:
    """Member m is Σⱼ weights[j, m] (uⱼᵀv)² + Σₖ sharesₖ[m] vᵀAₖv − Σᵢ vᵢ² diagonals[i, m].

    Without the last term, each row's product with itself, unequal groups would lose power.
    """

    members: tuple[Member, ...]
    columns: Callable[[], Iterable[tuple[slice, Array]]]
    weights: Array
    diagonals: Array
    matrices: Sequence[tuple[Array, Array]] = ()

    def evaluate(self, labellings: Labellings, size: int, contrasts: int) -> Array:
        """Labellings × members, in units of about one standard deviation under the null."""
        values = squared_projections(labellings, self.columns()) @ self.weights
        mean = self.diagonals.mean(axis=0)
        values -= labellings.weigh(slice(None), self.diagonals - mean) + contrasts * mean
        for matrix, shares in self.matrices:
            assert isinstance(labellings, Dense)
            values += quadratic(labellings.contrasts, matrix)[:, None] * shares
        return values * size / self._norms

    @cached_property
    def _norms(self) -> Array:
        squares = (self.weights**2).sum(axis=0)
        squares += sum(float(np.vdot(matrix, matrix)) * shares**2 for matrix, shares in self.matrices)
        return np.sqrt(2 * np.where(squares > 0, squares, 1))


def ridge_for(eigenvalues: Array, dimensions: float) -> float:
    """The ρ at which Σ λ/(λ + ρ), the effective number of dimensions, is as given."""
    low, high = eigenvalues[0] * 1e-9, eigenvalues.sum()
    for _ in range(20):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.sum(eigenvalues / (eigenvalues + middle)) > dimensions else (low, middle)
    return float(high)


def linear_weights(eigenvalues: Array, trace: float, size: int) -> Array:
    """Components × linear members. `trace` is the sum of all eigenvalues, these and any that were cut off."""
    if not len(eigenvalues):
        return np.zeros((0, len(LINEAR)))
    leading = leading_weights(eigenvalues, min(2 * paper_dimension(size), len(eigenvalues)))
    # Both ridges would vanish as N grows, so the mild one stops at what 500 rows would give.
    unit = trace / (size - 1)
    return np.column_stack(
        [
            eigenvalues / eigenvalues[0],
            eigenvalues / (eigenvalues + ridge_for(eigenvalues, 4)),
            np.pad(leading, (0, len(eigenvalues) - len(leading))),
            eigenvalues / (eigenvalues + 3 * max(unit, trace / 500)),
            eigenvalues / (eigenvalues + 0.3 * unit),
        ]
    )
