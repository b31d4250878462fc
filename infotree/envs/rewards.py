"""What graders and tools may return, and what makes an episode a win."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from infotree.errors import NonFiniteRewardError

Grade = bool | float | Mapping[str, bool | float]


@dataclass(frozen=True)
class ToolResult:
    """What a tool returns to reward its step or to end the episode.

    Args:
        content: What the model sees.
        reward: Added to this step's reward.
        done: Ends the episode. Later calls of the turn do not run, and `grade` is not called.
    """

    content: Any
    reward: float = 0.0
    done: bool = False


def is_verdict(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def as_reward(value: Any, source: str) -> float:
    """Convert True to +1, False to -1 and a number to a float. `source` names the value in error messages."""
    if getattr(value, "shape", None) == ():  # NumPy's scalars, and tensors
        value = value.item()
    if is_verdict(value):
        return 1.0 if value else -1.0
    if not isinstance(value, Real):
        raise TypeError(f"{source} must be True or False, or a number, not {value!r:.80}.")
    if not math.isfinite(value):
        raise NonFiniteRewardError(f"{source} must be a finite number, not {value}.")
    return float(value)


def read_grade(grade: Any, source: str) -> tuple[float, dict[str, float]]:
    """Return a grade's total reward, and its named parts if the grade is a dict."""
    if not isinstance(grade, Mapping):
        return as_reward(grade, source), {}
    if not grade:
        raise ValueError(f"{source} is an empty dict, which holds no reward.")
    parts = {str(name): as_reward(part, f"{source}, in its part {name!r},") for name, part in grade.items()}
    return math.fsum(parts.values()), parts


def reaches(total: float, win_reward: float) -> bool:
    """Return whether `total` is at least `win_reward`, allowing for rounding so that ten steps of 0.1 reach 1."""
    return total >= win_reward or math.isclose(total, win_reward, rel_tol=1e-6)
