"""Statistics of the form Σⱼ wⱼ (uⱼᵀv)², for a whole block of label vectors v in one matrix product."""

from collections.abc import Iterable

import numpy as np

from deeptest_cli.stats.result import Array

from .labellings import Labellings


def squared_projections(labellings: Labellings, blocks: Iterable[tuple[slice, Array]]) -> Array:
    """(uⱼᵀv)² summed over contrasts: labellings × columns. `blocks` gives the columns u, some rows at a time."""
    total = np.zeros(())
    for rows, block in blocks:
        total = total + labellings.project(rows, block)
    return np.einsum("bcj,bcj->bj", total, total)


def quadratic(contrasts: Array, matrix: Array) -> Array:
    """vᵀ A v summed over contrasts, for each labelling."""
    flat = contrasts.reshape(-1, len(matrix)).astype(matrix.dtype, copy=False)
    return np.einsum("ij,ij->i", flat @ matrix, flat).reshape(contrasts.shape[:2]).sum(axis=1)
