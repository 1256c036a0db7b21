"""The deep maximum mean discrepancy (Kirchler et al. 2020)."""

import sys
from dataclasses import replace

import numpy as np

from .nulls import asymptotic_cautions, asymptotic_result, design_notes, permutation_test
from .permutation.forms import quadratic, squared_projections
from .permutation.labellings import Dense, Labellings
from .permutation.relabel import Relabeller
from .result import Array, Options, Result
from .sample.pool import Pool
from .tails import log_weighted_chi2_tail


def dmmd(pool: Pool, relabeller: Relabeller, options: Options) -> Result:
    """S = nm/N · ‖mean(X) − mean(Y)‖² = ‖Zᵀv‖².

    The asymptotic null is Σ λⱼ ξⱼ², with λ the eigenvalues of the pooled covariance.
    """

    def evaluate(labellings: Labellings) -> Array:
        if 2 * pool.size <= pool.dim and isinstance(labellings, Dense):
            return np.maximum(quadratic(labellings.contrasts, pool.gram), 0)
        return squared_projections(labellings, pool.blocks()).sum(axis=1)

    null = options.null or ("asymptotic" if pool.gaussian_limit_holds(relabeller.labels) else "permutation")
    if null == "asymptotic" and pool.design.plain:
        statistic = evaluate(relabeller.observed())[0]
        log_p = log_weighted_chi2_tail(statistic, pool.eigenvalues / (pool.size - 1), len(relabeller.contrasts))
        result = asymptotic_result("dmmd", statistic, log_p, warnings=asymptotic_cautions("dmmd", relabeller, options))
    else:
        result = permutation_test("dmmd", evaluate, relabeller, options)
    if pool.scale != 1:
        statistic = min(result.statistic * pool.scale * pool.scale, sys.float_info.max)
        with np.errstate(over="ignore"):
            sample = None if result.null_sample is None else result.null_sample * pool.scale * pool.scale
        result = replace(result, statistic=statistic, null_sample=sample)
    return replace(result, notes=design_notes("dmmd", relabeller, null))
