"""The values that a numeric option may take, and the refusal of any other."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True)
class Range:
    """An interval of numbers. NaN is in none."""

    low: float = 0
    high: float = math.inf
    open_low: bool = False
    open_high: bool = False
    infinite: bool = False  # whether infinity has a meaning, such as no limit
    whole: bool = False

    def check(self, name: str, value: Any) -> None:
        if self.whole and not isinstance(value, Integral):
            raise ValueError(f"{name} must be a whole number, not {value!r}.")
        if not (isinstance(value, Real) and self._holds(float(value))):
            is_endless = isinstance(value, Real) and not self.infinite and not math.isfinite(value)
            bounds = self._bounds()
            wanted = " and ".join(filter(None, ["finite" * is_endless, bounds])) or "a number"
            raise ValueError(f"{name} must be {wanted}, not {value!r}.")

    def _holds(self, value: float) -> bool:
        is_excluded = (self.open_low and value == self.low) or (self.open_high and value == self.high)
        may_be = math.isfinite(value) or (self.infinite and value > 0)
        return may_be and self.low <= value <= self.high and not is_excluded

    def _bounds(self) -> str:
        low = f"above {self.low}" if self.open_low else f"{self.low} or more" if self.low > -math.inf else ""
        if self.high == math.inf:
            return low
        if self.open_low or self.open_high:
            return f"{low} and {'below' if self.open_high else 'at most'} {self.high}"
        return f"from {self.low} to {self.high}"


def check(name: str, value: Any, low: float, high: float = math.inf, whole: bool = True) -> None:
    Range(low, high, whole=whole).check(name, value)
