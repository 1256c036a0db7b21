"""A block of relabellings, as the two linear maps that every statistic needs."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from deeptest_cli.stats.result import Array


class Labellings(Protocol):
    """Both maps add up over blocks of rows, provided that each column sums to 0 over all rows."""

    def project(self, rows: slice, columns: Array) -> Array:
        """vᵀu for each labelling, contrast v and column u."""

    def weigh(self, rows: slice, columns: Array) -> Array:
        """Σᵢ vᵢ² dᵢ, summed over contrasts, for each labelling and column d."""


@dataclass(frozen=True)
class Dense:
    """Contrasts written out: labellings × contrasts × rows."""

    contrasts: Array

    def project(self, rows: slice, columns: Array) -> Array:
        part = self.contrasts[:, :, rows].astype(columns.dtype, copy=False)
        return (part.reshape(-1, part.shape[2]) @ columns).reshape(*part.shape[:2], -1)

    def weigh(self, rows: slice, columns: Array) -> Array:
        return np.square(self.contrasts[:, :, rows]).sum(axis=1) @ columns

    @property
    def first_group(self) -> Array:
        """With two groups and a plain design: 1 where a row is in group 0."""
        return (self.contrasts[:, 0] > 0).astype(float)


@dataclass(frozen=True)
class Sparse:
    """Only the members of all but the largest group, for a few rows against very many."""

    members: Any
    """A CSC matrix of ones: (labellings × smaller groups) × rows."""
    loadings: Array
    """Each contrast's value on each smaller group, less its value on the largest."""
    squares: Array
    """The same for the contrasts' summed squares."""

    def _sums(self, rows: slice, columns: Array) -> Array:
        return (self.members[:, rows] @ columns).reshape(-1, len(self.squares), columns.shape[1])

    def project(self, rows: slice, columns: Array) -> Array:
        return self.loadings @ self._sums(rows, columns)

    def weigh(self, rows: slice, columns: Array) -> Array:
        return self.squares @ self._sums(rows, columns)
