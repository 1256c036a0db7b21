"""The statistics by name. A new one is a module with a function of that name, and a line here."""

from dataclasses import dataclass

BOTH = ("asymptotic", "permutation")


@dataclass(frozen=True)
class Statistic:
    module: str
    title: str
    nulls: tuple[str, ...]
    general: bool = False
    """Whether it honours strata, pairs, covariates and more than two groups."""


STATISTICS = {
    "fused": Statistic("fused.combination", "fused kernel test", ("permutation",), general=True),
    "dmmd": Statistic("dmmd", "deep maximum mean discrepancy (DMMD)", BOTH, general=True),
    "dfda": Statistic("dfda", "deep Fisher discriminant analysis (DFDA)", BOTH, general=True),
    "c2st": Statistic("baselines.c2st", "classifier two-sample test", ("permutation",)),
    "mmd": Statistic("baselines.mmd", "Gaussian-kernel MMD of median width", ("permutation",)),
    "mmd-opt": Statistic("baselines.mmd", "Gaussian-kernel MMD of optimised width", ("permutation",)),
    "me": Statistic("baselines.locations", "mean embedding test", ("asymptotic",)),
    "scf": Statistic("baselines.locations", "smoothed characteristic function test", ("asymptotic",)),
}
DEFAULT_STATS = ("fused", "dmmd", "dfda")
