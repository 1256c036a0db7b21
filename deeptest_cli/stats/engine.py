"""Run a statistic, by name, on a pool and a grouping."""

from dataclasses import replace
from importlib import import_module

import numpy as np

from .permutation.relabel import Relabeller
from .registry import STATISTICS
from .result import Array, InputError, Options, Result
from .sample.design import Design
from .sample.pool import Pool


def check_names(stats: tuple[str, ...]) -> None:
    for stat in stats or ("",):
        if stat not in STATISTICS:
            raise InputError(f"there is no statistic {stat!r}. Choose from {', '.join(STATISTICS)}.")


def check_design(stat: str, design: Design, groups: int) -> None:
    if not STATISTICS[stat].general and not (design.plain and groups == 2):
        need = "compare more than two groups" if design.plain else "honour strata, pairs or covariates"
        raise InputError(f"{stat} cannot {need}. Use fused, dmmd or dfda.")


def run(stat: str, pool: Pool, labels: Array, options: Options) -> Result:
    """`labels` numbers the groups from 0, one per row, in the order in which the pool was given them."""
    check_names((stat,))
    entry = STATISTICS[stat]
    sizes = np.bincount(labels, minlength=2)
    if sizes.min() < 2:
        raise InputError(f"each group needs at least 2 observations, and one has {sizes.min()}.")
    check_design(stat, pool.design, len(sizes))
    function = getattr(import_module(f".{entry.module}", __package__), stat.replace("-", "_"))
    result: Result = function(pool, Relabeller(labels[pool.order], pool.design), options)
    if options.null and options.null not in entry.nulls and result.null != options.null:
        result = replace(result, notes=(*result.notes, f"{stat} has no {options.null} null."))
    return result
