"""Centring and scaling each feature, so that its unit does not decide its weight. Nothing here sees the labels."""

import numpy as np

from ..result import Array

MAD_TO_SD = 1.482602218505602
LEAST_MAD = 0.1  # of the standard deviation


def scaled(features: Array, method: str, strata: Array | None = None) -> Array:
    """By mean and SD (`z`) or by median and MAD (`mad`), within each stratum.

    A feature that is nearly always one value has a MAD near 0, and its few other values would drown all the rest. So
    the scale is never below a tenth of the SD, and is the SD where the MAD is 0. A constant feature becomes 0.
    """
    result = np.empty(features.shape, np.result_type(features.dtype, np.float32))
    codes = np.zeros(len(features), np.intp) if strata is None else strata
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        step = max((1 << 22) // len(rows), 1)
        for start in range(0, features.shape[1], step):
            columns = slice(start, start + step)
            result[rows, columns] = _scaled(features[rows, columns].T.astype(float, order="C"), method).T
    return result


def _scaled(values: Array, method: str) -> Array:
    """A row for each feature."""
    size = np.abs(values).max(axis=1, keepdims=True)
    values /= np.where(size > 0, size, 1)
    spread = deviation = values.std(axis=1, keepdims=True)
    values -= np.median(values, axis=1, keepdims=True) if method == "mad" else values.mean(axis=1, keepdims=True)
    if method == "mad":
        mad = MAD_TO_SD * np.median(np.abs(values), axis=1, keepdims=True)
        spread = np.where(mad > 1e-9 * deviation, np.maximum(mad, LEAST_MAD * deviation), deviation)
    # What varies by less than this is the rounding of a constant.
    return values / np.where(deviation > 1e-14, spread, np.inf)
