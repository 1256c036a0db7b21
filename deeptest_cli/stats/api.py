"""The test as a Python function."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .engine import run
from .result import Array, InputError, Options, Result
from .sample.design import Design, codes_of
from .sample.pool import Pool
from .sample.rows import Rows, Stacked, first_bad_row
from .sample.units import observations, unequal_counts

__all__ = ["Result", "two_sample_test"]


def two_sample_test(
    x: ArrayLike,
    y: ArrayLike,
    stat: str = "fused",
    *,
    null: str | None = None,
    permutations: int | None = None,
    pca_dim: int | None = None,
    seed: int = 0,
    alpha: float = 0.05,
    units: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    paired: bool = False,
    rows_per_unit: int | str | None = None,
    locations: int | None = None,
    tune: bool | None = None,
) -> Result:
    """Test whether the rows of x and the rows of y come from the same distribution.

    `units`, `strata` and `covariates` have one entry per row, x's first. A covariate is a column of
    numbers, or of text for categories. With `paired`, row i of x belongs with row i of y.
    `permutations` defaults to 9999, and to more where `alpha` needs it.

    Raises ValueError, with the reason, for input that cannot be tested.
    """
    options = Options(null, permutations, pca_dim, seed, alpha, locations, tune)
    first, second = _features("x", x), _features("y", y)
    if first.shape[1] != second.shape[1]:
        raise InputError(f"x has {first.shape[1]} columns and y has {second.shape[1]}.")
    labels = np.repeat([0, 1], [len(first), len(second)])
    rows: Rows = Stacked([first, second])
    blocks = None if strata is None else _categories("strata", strata, len(labels))
    columns = None if covariates is None else _covariates(covariates, len(labels))
    subjects = None if units is None else _categories("units", units, len(labels))
    lottery = options.rng("units").random(len(labels))

    if paired:
        if len(first) != len(second):
            raise InputError(f"paired rows must match one to one, but x has {len(first)} and y has {len(second)}.")
        pairs = np.tile(np.arange(len(first)), 2)
        for name, codes in (("units", subjects), ("strata", blocks)):
            if codes is not None and (codes != codes[pairs]).any():
                raise InputError(f"the two rows of a pair must have the same entry in {name}.")
        lottery = lottery[pairs]
        blocks = pairs if subjects is None else blocks
    if subjects is None:
        return run(stat, Pool(rows, Design(len(labels), blocks, columns)), labels, options)

    found = observations(labels, subjects, blocks, rows_per_unit, lottery)
    design = Design(len(found.labels), found.strata, None if columns is None else found.average(columns))
    result = run(stat, Pool(found.average(rows), design), found.labels, options)
    left_out = len(labels) - len(found.rows)
    note = f"{left_out:,} rows were left out, by seed, so that every unit gives the same number."
    return replace(
        result,
        notes=result.notes + ((note,) if left_out else ()),
        warnings=result.warnings + (unequal_counts(found, found.labels) if rows_per_unit == "all" else ()),
    )


def _features(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Drop those rows.")
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a 2-D array of real numbers, not {array.dtype} of shape {array.shape}.")
    if len(array) < 2:
        raise InputError(f"each group needs at least 2 rows, and {name} has {len(array)}.")
    if (row := first_bad_row(array)) is not None:
        raise InputError(f"{name} holds a NaN or an infinity in row {row} (counting from 0).")
    return array


def _categories(name: str, values: Any, size: int) -> Array:
    array = np.asarray(values, dtype=object)
    if array.shape != (size,):
        raise InputError(f"{name} needs one entry for each of the {size} rows, x's first, not shape {array.shape}.")
    for row, value in enumerate(array):
        if not isinstance(value, str) and str(value) in ("None", "nan", "NaT", "<NA>"):
            raise InputError(f"{name} has a missing value in row {row} (counting from 0).")
    return codes_of(np.array(array.tolist()))


def _covariates(values: Any, size: int) -> Array:
    table = np.asarray(values, dtype=object)
    if table.ndim not in (1, 2) or len(table) != size:
        raise InputError(f"covariates needs one entry for each of the {size} rows, x's first, not {table.shape}.")
    columns = [np.empty((size, 0))]
    for column in table.reshape(size, -1).T:
        codes = _categories("covariates", column, size)
        try:
            # np.column_stack turns numbers into text when another column is text; they are still numbers.
            columns.append(column.astype(float)[:, None])
        except (TypeError, ValueError):
            columns.append(codes[:, None] == np.arange(1, codes.max() + 1))
    matrix = np.hstack(columns)
    if (row := first_bad_row(matrix)) is not None:
        raise InputError(f"covariates holds a NaN or an infinity in row {row} (counting from 0).")
    return matrix
