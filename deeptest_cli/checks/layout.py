"""The `layout` warning: controls that lie as the treatments do come out as hits."""

from deeptest_cli.stats.result import Caution
from deeptest_cli.stats.screen.shams import Shams, beyond_chance


def check(shams: Shams, rate: float, alpha: float) -> list[Caution]:
    if not shams.placed or not beyond_chance(shams.wells, rate, alpha):
        return []
    message = (
        f"{rate:.0%} of {len(shams.wells):,} sham treatments, made of controls that lie as the real ones do, have p ≤ "
        f"{alpha:g}. A well's position has an effect of its own, so some hits are false. Trust those whose "
        "p_sham is small too, and vary the layout between replicates."
    )
    return [Caution("layout", message)]
