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

LARGE = 1 << 16  # values, from which float32 is worth its copy
DOUBT = 1e-4  # of a usual value; some hundred times float32's error


def dmmd(pool: Pool, relabeller: Relabeller, options: Options) -> Result:
    """S = nm/N · ‖mean(X) − mean(Y)‖² = ‖Zᵀv‖².

    The asymptotic null is Σ λⱼ ξⱼ², with λ the eigenvalues of the pooled covariance.
    """

    def evaluate(labellings: Labellings) -> Array:
        if 2 * pool.size <= pool.dim and isinstance(labellings, Dense):
            return np.maximum(quadratic(labellings.contrasts, pool.gram), 0)
        return squared_projections(labellings, pool.blocks()).sum(axis=1)

    def evaluate_quickly(labellings: Labellings) -> Array:
        """In float32, and again in float64 wherever that could change the rank. The p-value is that of float64."""
        if not isinstance(labellings, Dense) or len(labellings.contrasts) == 1:
            return evaluate(labellings)
        values = squared_projections(labellings, [(slice(None), pool.single)]).sum(axis=1, dtype=float)
        usual = max(values.mean(), observed)
        if len(near := np.flatnonzero(np.abs(values - observed) <= DOUBT * usual)):
            values[near] = evaluate(Dense(labellings.contrasts[near]))
        return values

    null = options.null or ("asymptotic" if pool.gaussian_limit_holds(relabeller.labels) else "permutation")
    if null == "asymptotic" and pool.design.plain:
        statistic = evaluate(relabeller.observed())[0]
        log_p = log_weighted_chi2_tail(statistic, pool.eigenvalues / (pool.size - 1), len(relabeller.contrasts))
        result = asymptotic_result("dmmd", statistic, log_p, warnings=asymptotic_cautions("dmmd", relabeller, options))
    else:
        quick = not pool.streamed and 2 * pool.size > pool.dim and pool.size * pool.dim >= LARGE
        observed = evaluate(relabeller.observed())[0] if quick else 0.0
        result = permutation_test("dmmd", evaluate_quickly if quick else evaluate, relabeller, options)
    if pool.scale != 1:
        statistic = min(result.statistic * pool.scale * pool.scale, sys.float_info.max)
        with np.errstate(over="ignore"):
            sample = None if result.null_sample is None else result.null_sample * pool.scale * pool.scale
        result = replace(result, statistic=statistic, null_sample=sample)
    return replace(result, notes=design_notes("dmmd", relabeller, null))
