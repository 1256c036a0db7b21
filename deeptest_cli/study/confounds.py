"""The `confound` warning: groups that differ in how their files were made."""

from collections import Counter

import numpy as np

from deeptest_cli.stats.design import Design, codes_of
from deeptest_cli.stats.engine import run
from deeptest_cli.stats.pool import Pool
from deeptest_cli.stats.result import Array, Caution, InputError, Options

from .grouping import Grouping
from .study import Study

# A column of the study, its title, and whether its values are categories.
PROPERTIES = (
    ("format", "file format", True),
    ("jpeg_quality", "JPEG quality", False),
    ("width", "image size (width)", False),
    ("height", "image size (height)", False),
    ("bit_depth", "bit depth", True),
    ("sample_rate", "sample rate", True),
    ("channels", "number of channels", True),
    ("duration", "duration", False),
    ("voxel_size", "voxel size", True),
    ("contrast", "contrast", True),
)
FALSE_ALARMS = 0.02  # over all properties: a warning that often fires for nothing is ignored
MOST_ROWS = 2000  # of a group, in a plain design
MOST_CATEGORIES = 20


def confounds(study: Study, grouping: Grouping) -> list[Caution]:
    """Each property is tested as the features are, so what the design takes care of raises nothing."""
    handled = set(study.planner.covariates)
    if "size" in handled:
        handled |= {"width", "height"}
    if all(found.windowed for found in study.sets):
        handled.add("duration")
    sample = _sample(grouping)
    varying = []
    for name, title, categorical in PROPERTIES:
        if name not in handled and all(found.recipe and name in found.meta for found in study.sets):
            values = np.concatenate([found.meta[name] for found in study.sets])[grouping.rows[sample]]
            codes = codes_of(values)
            if codes.max() > 0 and not (values.dtype.kind == "f" and _constant_where_known(values)):
                varying.append((name, title, categorical, values, codes))

    labels = grouping.row_labels[sample]
    cautions = []
    for name, title, categorical, values, codes in varying:
        if _differs(grouping, sample, _encoded(codes, categorical), FALSE_ALARMS / len(varying)) or (
            categorical and grouping.design.plain and _mirrors(codes, labels)
        ):
            summaries = [_summary(values[labels == label], categorical) for label in range(len(grouping.names))]
            details = "; ".join(
                f"{group}: {text}" for group, text in list(zip(grouping.names, summaries, strict=True))[:4]
            )
            overlap = set(codes[labels == 0]) & set(codes[labels != 0]) if categorical else _overlap(values, labels)
            remedy = (
                f"pass --{'strata' if categorical else 'adjust'} {name}" if overlap else "make all the files in one way"
            )
            cautions.append(
                Caution(
                    "confound",
                    f"The groups differ in {title} ({details}), which alone can separate them; {remedy}.",
                )
            )
    return cautions + _separating_covariates(study, grouping)


def _constant_where_known(values: Array) -> bool:
    """A JPEG quality that only the JPEGs have says no more than the format does."""
    return len(np.unique(values[~np.isnan(values)])) < 2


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


def _mirrors(codes: Array, labels: Array) -> bool:
    """Each group has one value. In tiny groups no test could show it."""
    return len(set(zip(codes.tolist(), labels.tolist(), strict=True))) == labels.max() + 1


def _overlap(values: Array, labels: Array) -> bool:
    groups = [values[(labels == label) & ~np.isnan(values)] for label in np.unique(labels)]
    return all(map(len, groups)) and max(map(np.min, groups)) <= min(map(np.max, groups))


def _summary(values: Array, categorical: bool) -> str:
    if not categorical:
        known = values[~np.isnan(values)]
        return f"median {np.median(known):.4g}, mean {known.mean():.4g}" if len(known) else "none"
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
