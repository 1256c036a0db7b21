"""Deep Fisher discriminant analysis (Kirchler et al. 2020)."""

import math
from dataclasses import replace

import numpy as np

from .nulls import asymptotic_cautions, asymptotic_result, design_notes, permutation_test
from .permutation.forms import squared_projections
from .permutation.labellings import Labellings
from .permutation.relabel import Relabeller
from .result import Array, Options, Result
from .sample.pool import Pool
from .tails import log_chi2_tail


def paper_dimension(size: int) -> int:
    """The paper's rule for the number of principal components, round(√(N/2))."""
    return max(round(math.sqrt(size / 2)), 1)


def leading_weights(eigenvalues: Array, count: int) -> Array:
    """1 for each of the first `count` components, without the zeros that follow.

    Equal eigenvalues at the cut share what is left evenly. Their eigenvectors are arbitrary, and LAPACK
    picks them by row order, which can follow the groups and fake a difference.
    """
    if count == 0:
        return np.zeros(0)
    tied = np.flatnonzero(np.abs(eigenvalues / eigenvalues[count - 1] - 1) <= 1e-9)
    weights = np.ones(tied[-1] + 1)
    weights[tied] = (count - tied[0]) / len(tied)
    return weights


def dfda(pool: Pool, relabeller: Relabeller, options: Options) -> Result:
    """T = nm/N · Dᵀ Σ⁻¹ D on the first k principal components = (N − 1) Σⱼ (uⱼᵀv)² over j ≤ k.

    Σ is the total covariance. The asymptotic null is χ² with k degrees of freedom for each contrast.
    """
    count = min(options.pca_dim or paper_dimension(pool.size), len(pool.eigenvalues))
    weights = leading_weights(pool.eigenvalues, count) * (pool.size - 1)
    width = len(weights)
    held = None if pool.streamed else pool.memo(("components", width), lambda: list(pool.components(width)))

    def evaluate(labellings: Labellings) -> Array:
        return squared_projections(labellings, held or pool.components(width)) @ weights

    null = options.null or "asymptotic"
    if null == "asymptotic" and pool.design.plain:
        statistic = evaluate(relabeller.observed())[0]
        log_p = log_chi2_tail(statistic, count * len(relabeller.contrasts))
        result = asymptotic_result("dfda", statistic, log_p, warnings=asymptotic_cautions("dfda", relabeller, options))
    else:
        result = permutation_test("dfda", evaluate, relabeller, options)
    notes = design_notes("dfda", relabeller, null)
    if options.pca_dim and count < options.pca_dim:
        notes += (f"The PCA dimension is {count}, not {options.pca_dim}: the features' rank allows no more.",)
    return replace(result, pca_dim=int(count), notes=notes)
