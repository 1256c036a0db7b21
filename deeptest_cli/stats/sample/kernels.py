"""Distances and Gaussian kernels."""

import numpy as np

from deeptest_cli.stats.result import Array

_SAME = 1e-11  # a squared distance below this share of the squared lengths is rounding error


def squared_distances(gram: Array, left: Array | None = None, right: Array | None = None) -> Array:
    """‖a − b‖² from inner products and squared lengths; by default the lengths are gram's diagonal."""
    left = np.diagonal(gram) if left is None else left
    lengths = np.add.outer(left, left if right is None else right)
    distances = gram * -2
    distances += lengths
    lengths *= _SAME
    distances[distances <= lengths] = 0
    return distances


def distances_between(a: Array, b: Array) -> Array:
    """‖a − b‖² for each row of a and each row of b."""
    return squared_distances(a @ b.T, np.einsum("ij,ij->i", a, a), np.einsum("ij,ij->i", b, b))


def width_at(distances: Array, quantile: float = 0.5) -> float:
    """A quantile of the non-zero pairwise distances, so that duplicates never make it 0."""
    pairs = distances[np.triu(distances > 0, 1)]
    return float(np.quantile(np.sqrt(pairs), quantile)) if len(pairs) else 1.0


def gaussian(distances: Array, width: float) -> Array:
    """exp(−d² / 2σ²)."""
    # Flooring the exponent keeps denormal numbers, which are slow, out of later products.
    return np.exp(np.maximum(distances * (-0.5 / width**2), -40))
