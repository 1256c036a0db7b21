"""Adjusting p-values for several comparisons."""

import numpy as np

from .result import Array, InputError

METHODS = ("holm", "bh", "bonferroni")


def adjust_log10(log10_p: Array, method: str) -> Array:
    """Adjusted p-values, in and out as base-10 logarithms so that underflow loses nothing."""
    count = len(log10_p)
    order = np.argsort(log10_p, kind="stable")
    ordered, ranks = log10_p[order], np.arange(1, count + 1)
    if method == "holm":
        adjusted = np.maximum.accumulate(ordered + np.log10(count + 1 - ranks))
    elif method == "bh":
        adjusted = np.minimum.accumulate((ordered + np.log10(count / ranks))[::-1])[::-1]
    elif method == "bonferroni":
        adjusted = ordered + np.log10(count)
    else:
        raise InputError(f"there is no correction {method!r}. Choose from {', '.join(METHODS)}.")
    return np.minimum(adjusted, 0)[np.argsort(order)]


def from_log10(log10_adjusted: float, p_value: float) -> float:
    """An adjusted p-value without the logarithm's rounding, and never below the unadjusted one."""
    return max(float(f"{10**log10_adjusted:.14g}"), p_value)
