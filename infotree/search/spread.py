"""Z-scores that do not blow rounding error up into a signal, and Student's t."""

import math
from collections.abc import Sequence
from functools import cache

import mpmath

ROUNDING = 1e-6  # entropies, and some rewards, are computed in float32


def centred(values: Sequence[float]) -> list[float]:
    """Return each value minus the mean, or all zeros if the values differ only by rounding."""
    if not values or max(values) - min(values) <= ROUNDING * max(1.0, *map(abs, values)):
        return [0.0] * len(values)
    mean = math.fsum(values) / len(values)
    return [value - mean for value in values]


def z_scores(values: Sequence[float], *, sample: bool = False, eps: float = 0.0) -> list[float]:
    """Return (value - mean) / (std + eps) for each value. `sample` picks the sample's std over the population's."""
    gaps = centred(values)
    if not any(gaps):
        return gaps
    spread = math.sqrt(math.fsum(gap * gap for gap in gaps) / (len(gaps) - sample))
    return [gap / (spread + eps) for gap in gaps]


@cache
def t_quantile(freedom: int) -> float:
    """Return the 0.975 quantile of Student's t with `freedom` degrees of freedom."""

    def excess(t: float) -> mpmath.mpf:
        return mpmath.betainc(freedom / 2, 0.5, 0, freedom / (freedom + t * t), regularized=True) - 0.05

    return float(mpmath.findroot(excess, (1.9, 13), solver="bisect", tol=1e-12))
