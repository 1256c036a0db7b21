"""95% intervals for rates."""

import math

Z = 1.959963984540054


def rate_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's score interval, or the rule of three where the count is none or all, as in the paper."""
    if count == 0:
        return 0.0, min(3 / total, 1.0)
    if count == total:
        return max(1 - 3 / total, 0.0), 1.0
    centre = (count + Z * Z / 2) / (total + Z * Z)
    half = Z * math.sqrt(count * (total - count) / total + Z * Z / 4) / (total + Z * Z)
    return centre - half, centre + half
