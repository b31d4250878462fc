"""What is known to be wrong with each preset's update. `benchmarks/direction.py` measures it."""

from inspect import isfunction
from typing import Any

from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.strategies.presets import DEFAULT
from infotree.search.strategies.strategy import Strategy

_SURE_REWARD = "can prefer a frequent small reward to a better gamble"
_LONG_ROAD = f"can prefer needless turns to a better answer at once, and {_SURE_REWARD}"
_WORSE_CHOICE = "can prefer the worse of two choices"
BIASES = {
    "infotree": _LONG_ROAD,
    "flat": _SURE_REWARD,
    "infotree-pooled": _WORSE_CHOICE,
    "infotree-graph": _WORSE_CHOICE,
    "gigpo": _SURE_REWARD,
    "fixed-tree": _WORSE_CHOICE,
    "tree-grpo": _WORSE_CHOICE,
    "treerl": _WORSE_CHOICE,
    "at2po": _WORSE_CHOICE,
    "deepsearch": _WORSE_CHOICE,
    "xrpo": _SURE_REWARD,
    "aero": _SURE_REWARD,
    "rc-grpo": _SURE_REWARD,
    "dps": _SURE_REWARD,
    "cw-grpo": _SURE_REWARD,
}


def bias_notice(strategy: Strategy, name: str | None = None) -> str | None:
    """Return one line on the bias of the preset `name`, or else of the preset that has the same kinds of parts."""
    if strategy.estimator == GroupAdvantage(scale=False) and strategy.budget.initial == strategy.leaves:
        return None  # the bias of independent rollouts comes from dividing by each group's spread
    if name is None:
        alike = (each for each in BIASES if _kinds(Strategy.preset(each, strategy.leaves)) == _kinds(strategy))
        name = next(alike, "")
    base, *extras = name.split("+")
    # Of the additions to a preset, `dps` only chooses tasks, but `cw-grpo` changes the credit.
    bias = BIASES.get(base) or (_WORSE_CHOICE if "cw-grpo" in extras else None)
    return bias and f"The strategy {name} {bias}. docs/direction.md says by how much. {DEFAULT} has no such bias."


def _kinds(strategy: Strategy) -> list[Any]:
    parts = strategy.budget, strategy.selector, strategy.estimator, *strategy.pools
    return [part if isfunction(part) else type(part) for part in parts]
