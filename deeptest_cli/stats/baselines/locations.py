"""The mean embedding and smoothed characteristic function tests.

Chwialkowski et al. 2015; tuned as in Jitkrittum et al. 2016, with a search in place of gradient ascent.
"""

from collections.abc import Callable

import numpy as np

from deeptest_cli.stats.nulls import asymptotic_result
from deeptest_cli.stats.permutation.relabel import Relabeller
from deeptest_cli.stats.result import Array, Caution, InputError, Options, Result
from deeptest_cli.stats.sample.kernels import distances_between, gaussian, width_at
from deeptest_cli.stats.sample.pool import Pool
from deeptest_cli.stats.tails import log_chi2_tail, log_hotelling_tail

from .halves import shuffled_groups

FeatureMap = Callable[[Array, Array, float], Array]

CANDIDATES = 20
WIDTH_FACTORS = (0.25, 0.5, 1.0, 2.0)
TUNING_PAIRS = 1000


def me_features(rows: Array, locations: Array, width: float) -> Array:
    """k(x, cⱼ) for each location."""
    return gaussian(distances_between(rows, locations), width)


def scf_features(rows: Array, frequencies: Array, width: float) -> Array:
    """With u = x/s: exp(−‖u‖²/2) · [sin, cos](uᵀtⱼ) for each frequency."""
    angles = rows @ frequencies.T / width
    smoothing = gaussian(np.einsum("ij,ij->i", rows, rows), width)
    return smoothing[:, None] * np.hstack([np.sin(angles), np.cos(angles)])


def hotelling(differences: Array, ridge: float = 1e-10) -> float:
    """n · z̄ᵀ S⁻¹ z̄. The ridge is relative to each column's size."""
    size = np.sqrt((differences**2).mean(axis=0))
    scaled = differences / np.where(size > 1e-15, size, np.inf)
    covariance = np.atleast_2d(np.cov(scaled, rowvar=False)) + ridge * np.eye(len(size))
    mean = scaled.mean(axis=0)
    return float(len(scaled) * mean @ np.linalg.solve(covariance, mean))


def paper_locations(pairs: int) -> int:
    """J grows with the sample, as in the paper's audio experiment."""
    return 1 if pairs <= 50 else 3 if pairs < 200 else 10


def _level_cautions(stat: str, pairs: int, freedom: int, alpha: float) -> tuple[Caution, ...]:
    """Warn where even Gaussian differences, whose exact law is Hotelling's, would break the level."""
    from scipy.special import chdtri, fdtrc

    critical = chdtri(freedom, alpha) * (pairs - freedom) / (freedom * (pairs - 1))
    level = float(fdtrc(freedom, pairs - freedom, critical))
    if level <= 1.2 * alpha:
        return ()
    message = (
        f"With {pairs} test pairs the χ² null of {stat} gives about {level:.2g} false alarms at α = {alpha:.3g}; "
        "leave out --null asymptotic."
    )
    return (Caution("too-small", message),)


def _test(stat: str, features: FeatureMap, tune: bool, pool: Pool, labels: Array, options: Options) -> Result:
    first, second = shuffled_groups(labels, options)
    pairs = min(len(first), len(second))
    count = options.locations or paper_locations(pairs)
    freedom = count * (2 if stat == "scf" else 1)
    held = min(pairs // 2, TUNING_PAIRS) if tune else 0
    if pairs - held <= freedom or (tune and held < 2):
        raise InputError(f"{pairs} pairs are too few for {stat} with {count} locations. Use fused.")

    rng = options.rng("locations")
    sample = pool.select(np.sort(rng.permutation(pool.size)[:1000]))
    width = width_at(distances_between(sample, sample))

    def draw() -> Array:
        if stat == "scf":
            return rng.standard_normal((count, pool.dim))
        # A Gaussian with the pooled mean and covariance.
        return rng.standard_normal((count, len(sample))) @ sample / np.sqrt(len(sample))

    def read(rows: Array) -> Array:
        return pool.select(np.sort(rows))[np.argsort(np.argsort(rows))]

    points = draw()
    if tune:
        x, y = read(first[:held]), read(second[:held])
        points, width = max(
            ((points, width * factor) for points in (draw() for _ in range(CANDIDATES)) for factor in WIDTH_FACTORS),
            key=lambda choice: hotelling(features(x, *choice) - features(y, *choice), ridge=1e-3),
        )
    mapped = np.concatenate([features(block, points, width) for _, block in pool.blocks()])
    statistic = hotelling(mapped[first[held:pairs]] - mapped[second[held:pairs]])
    left_out = len(labels) - 2 * pairs
    note = f"{stat} needs equal groups, so {left_out:,} rows of the larger one were left out, by seed."
    notes: tuple[str, ...] = (note,) if left_out else ()
    if options.null == "asymptotic":
        cautions = _level_cautions(stat, pairs - held, freedom, options.alpha)
        return asymptotic_result(stat, statistic, log_chi2_tail(statistic, freedom), warnings=cautions, notes=notes)
    notes += (f"The null of {stat} is Hotelling's F; --null asymptotic gives the paper's χ².",)
    return asymptotic_result(stat, statistic, log_hotelling_tail(statistic, freedom, pairs - held), notes=notes)


def me(pool: Pool, relabeller: Relabeller, options: Options) -> Result:
    """n · z̄ᵀS⁻¹z̄ with zᵢⱼ = k(xᵢ, cⱼ) − k(yᵢ, cⱼ), against T²(J) or χ²(J). Tuned by default, as in the paper."""
    return _test("me", me_features, options.tune is not False, pool, relabeller.labels, options)


def scf(pool: Pool, relabeller: Relabeller, options: Options) -> Result:
    """n · z̄ᵀS⁻¹z̄ on smoothed characteristic functions, against T²(2J) or χ²(2J). Untuned by default."""
    return _test("scf", scf_features, options.tune is True, pool, relabeller.labels, options)
