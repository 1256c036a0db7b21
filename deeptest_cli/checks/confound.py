"""The `confound` warning: groups that differ in how their files were made."""

from collections import Counter
from dataclasses import replace

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.stats.engine import run
from deeptest_cli.stats.result import Caution, InputError, Options
from deeptest_cli.stats.sample.design import Design, codes_of
from deeptest_cli.stats.sample.pool import Pool
from deeptest_cli.study.grouping import Grouping
from deeptest_cli.study.study import Study

from .case import Case

# Each property's title, its columns, and whether their values are categories.
PROPERTIES = (
    ("file format", ("format",), True),
    ("JPEG quality", ("jpeg_quality",), False),
    ("image size", ("width", "height"), False),
    ("bit depth", ("bit_depth",), True),
    ("sample rate", ("sample_rate",), True),
    ("number of channels", ("channels",), True),
    ("duration", ("duration",), False),
    ("voxel size", ("voxel_size",), True),
    ("contrast", ("contrast",), True),
)
FALSE_ALARMS = 0.02  # over all properties: a warning that often fires for nothing is ignored
MOST_ROWS = 2000  # of a group, in a plain design
MOST_CATEGORIES = 20


def check(case: Case) -> list[Caution]:
    if not case.suspects:
        return _confounds(case.study, case.grouping)
    return [
        replace(caution, message=f"{grouping.by}: {caution.message}")
        for grouping in case.suspects
        for caution in _confounds(case.study, grouping)
    ]


def _confounds(study: Study, grouping: Grouping) -> list[Caution]:
    """Each property is tested as the features are, so what the design takes care of raises nothing."""
    handled = set(study.planner.covariates)
    if "size" in handled:
        handled |= {"width", "height"}
    if all(found.windowed for found in study.sets):
        handled.add("duration")
    sample = _sample(grouping)
    labels, varying = grouping.row_labels[sample], []
    for title, names, categorical in PROPERTIES:
        if handled.isdisjoint(names) and all(found.recipe and names[0] in found.meta for found in study.sets):
            rows = grouping.rows[sample]
            columns = [np.concatenate([found.meta[name] for found in study.sets])[rows] for name in names]
            if any(map(_varies, columns)):
                varying.append((title, names, categorical, columns))

    cautions = []
    for title, names, categorical, columns in varying:
        codes = list(map(codes_of, columns))
        encoded = np.hstack([_encoded(each, categorical) for each in codes])
        if (grouping.design.plain and _mirrors(codes, labels)) or _differs(
            grouping, sample, encoded, FALSE_ALARMS / len(varying)
        ):
            details = "; ".join(
                f"{group}: {_summary([column[labels == label] for column in columns], categorical)}"
                for label, group in enumerate(grouping.names[:4])
            )
            if categorical:
                overlap = bool(set(codes[0][labels == 0]) & set(codes[0][labels != 0]))
            else:
                overlap = all(_overlap(column, labels) for column in columns)
            flag = "--strata" if categorical else "--adjust"
            remedy = f"pass {flag} {','.join(names)}" if overlap else "make all the files in one way"
            message = f"The groups differ in {title} ({details}), which alone can separate them; {remedy}."
            cautions.append(Caution("confound", message))
    return cautions + _separating_covariates(study, grouping)


def _varies(values: Array) -> bool:
    """NaN does not count: a JPEG quality that only the JPEGs have says no more than the format does."""
    known = values[~np.isnan(values)] if values.dtype.kind == "f" else values
    return bool((known != known[:1]).any())


def _sample(grouping: Grouping) -> Array:
    if grouping.means or not grouping.design.plain or max(grouping.sizes) <= MOST_ROWS:
        return np.arange(len(grouping.rows))
    rng = np.random.default_rng(0)
    groups = (np.flatnonzero(grouping.row_labels == label) for label in range(len(grouping.names)))
    return np.sort(np.concatenate([rng.choice(rows, min(len(rows), MOST_ROWS), replace=False) for rows in groups]))


def _encoded(codes: Array, categorical: bool) -> Array:
    counts = np.bincount(codes)
    if categorical:
        return (codes[:, None] == np.argsort(-counts)[:MOST_CATEGORIES]).astype(float)
    return (np.cumsum(counts) - counts / 2)[codes, None]


def _differs(grouping: Grouping, sample: Array, encoded: Array, alpha: float) -> bool:
    if grouping.means:
        encoded, labels, design = grouping.means.average(encoded), grouping.labels, grouping.design
    else:
        labels = grouping.labels[sample]
        design = grouping.design if len(sample) == len(grouping.rows) else Design(len(sample))
    try:
        options = Options("permutation", 1999, alpha=alpha, screening=True)
        return run("dmmd", Pool(encoded, design), labels, options).p_value <= alpha
    except InputError:
        return False


def _mirrors(codes: list[Array], labels: Array) -> bool:
    """Each group has one value. In tiny groups no test could show it."""
    return len(set(zip(labels.tolist(), *(each.tolist() for each in codes), strict=True))) == labels.max() + 1


def _overlap(values: Array, labels: Array) -> bool:
    groups = [values[(labels == label) & ~np.isnan(values)] for label in np.unique(labels)]
    return all(map(len, groups)) and max(map(np.min, groups)) <= min(map(np.max, groups))


def _summary(columns: list[Array], categorical: bool) -> str:
    values = columns[0]
    if not categorical:
        known = ~np.isnan(values)
        return "mean " + " × ".join(f"{column[known].mean():.4g}" for column in columns) if known.any() else "none"
    names = [
        f"{value:g}".replace("nan", "none") if isinstance(value, float) else value or "none"
        for value in values.tolist()
    ]
    return ", ".join(f"{count / len(names):.0%} {name}" for name, count in Counter(names).most_common(2))


def _separating_covariates(study: Study, grouping: Grouping) -> list[Caution]:
    return [
        Caution(
            "confound",
            f"The groups do not overlap in {name}, so it all but determines them and the adjustment is an "
            "extrapolation; add observations where they overlap.",
        )
        for name, values in study.planner.covariates.items()
        if values.dtype.kind == "f"
        and len(grouping.names) == 2
        and not _overlap(values[grouping.rows], grouping.row_labels)
    ]
