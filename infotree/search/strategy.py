"""A rollout strategy is a budget, a selector and an estimator. Flat GRPO and InfoTree are presets of those."""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from infotree.search.advantages import Estimator, GroupAdvantage, HierarchicalAdvantage
from infotree.search.selectors import UUCB, Selector


@dataclass(frozen=True)
class Budget:
    """`initial` rollouts from the root, then rounds of expansions until the tree has had `leaves` rollouts."""

    leaves: int = 16
    initial: int = 12
    nodes_per_round: int = 1
    rollouts_per_node: int = 2
    max_depth: int = 6  # of a node that may be expanded
    max_staleness: int = 0  # an expansion may start while this many back-ups are still to come
    max_rollbacks: int = 2  # of such expansions, in one tree

    def __post_init__(self) -> None:
        if not 1 <= self.initial <= self.leaves or min(self.nodes_per_round, self.rollouts_per_node) < 1:
            raise ValueError(f"A budget needs 1 <= initial <= leaves, and rounds of 1 or more rollouts: {self}")
        if min(self.max_staleness, self.max_rollbacks) < 0:
            raise ValueError(f"max_staleness and max_rollbacks cannot be negative: {self}")

    def next_round(self, spent: int) -> list[int]:
        """How many rollouts each of the best nodes gets, when `spent` are done. Empty when the tree is finished."""
        left = min(self.leaves - spent, self.nodes_per_round * self.rollouts_per_node)
        return [min(self.rollouts_per_node, left - given) for given in range(0, left, self.rollouts_per_node)]


@dataclass(frozen=True)
class Strategy:
    """How trees are grown and credited. The defaults are InfoTree's."""

    budget: Budget = field(default_factory=Budget)
    selector: Selector = field(default_factory=UUCB)
    estimator: Estimator = field(default_factory=HierarchicalAdvantage)

    @staticmethod
    def preset(name: str, leaves: int = 16, *, scale_rewards: bool = True, **options: Any) -> "Strategy":
        """The strategy called `name`, with `leaves` rollouts a tree and any of `SearchOptions` changed."""
        if name not in PRESETS:
            raise ValueError(f"There is no strategy {name!r}. Choose from: {', '.join(PRESETS)}.")
        _check_count("leaves", leaves)
        return PRESETS[name](leaves, SearchOptions(**options), GroupAdvantage(scale_rewards))


@dataclass
class SearchOptions:
    """The settings of the presets, under the names that they have as flags."""

    initial_rollouts: int | None = field(
        default=None, metadata={"help": "M: rollouts from the root. By default three quarters of the leaves."}
    )
    nodes_per_round: int = field(default=1, metadata={"help": "N: nodes expanded in each round."})
    rollouts_per_node: int = field(default=2, metadata={"help": "K: rollouts from each expanded node."})
    max_depth: int = field(default=6, metadata={"help": "d_max: the deepest node that may be expanded."})
    max_staleness: int = field(
        default=0, metadata={"help": "Speculative Expansion: how many versions old a score may be. The paper has 2."}
    )
    max_rollbacks: int = field(default=2, metadata={"help": "The most speculative expansions that a tree rolls back."})
    uucb_exploration: float = field(default=1.0, metadata={"help": "c: the weight of UUCB's exploration term."})
    uucb_entropy: float = field(default=0.05, metadata={"help": "The weight of UUCB's entropy bonus."})
    uucb_cost: float = field(default=0.35, metadata={"help": "The weight of UUCB's tool-cost penalty."})
    uucb_depth: float = field(default=0.05, metadata={"help": "The weight of UUCB's depth penalty."})
    hierarchical_weight: float = field(default=0.5, metadata={"help": "lambda: the hierarchical advantage's share."})
    hierarchical_decay: float = field(default=0.7, metadata={"help": "alpha: its decay with each level of depth."})
    hierarchical_schedule: str = field(
        default="exponential", metadata={"help": "The shape of that decay: exponential, linear or constant."}
    )


def _flat(leaves: int, options: SearchOptions, group: GroupAdvantage) -> Strategy:
    for option in fields(SearchOptions):
        if getattr(options, option.name) != option.default:
            raise ValueError(f"{option.name} has no effect on the strategy 'flat'. Leave it out.")
    return Strategy(Budget(leaves, leaves), estimator=group)


def _infotree(leaves: int, options: SearchOptions, group: GroupAdvantage) -> Strategy:
    initial = math.ceil(0.75 * leaves) if options.initial_rollouts is None else options.initial_rollouts
    _check_count("initial_rollouts", initial, leaves)
    for name in ("nodes_per_round", "rollouts_per_node", "max_depth"):
        _check_count(name, getattr(options, name))
    for name in ("max_staleness", "max_rollbacks"):
        _check_count(name, getattr(options, name), low=0)
    if not options.max_staleness and options.max_rollbacks != SearchOptions.max_rollbacks:
        raise ValueError("max_rollbacks has no effect while max_staleness is 0. Leave it out.")
    for name in ("uucb_exploration", "uucb_entropy", "uucb_cost", "uucb_depth"):
        _check(name, getattr(options, name), 0)
    for name in ("hierarchical_weight", "hierarchical_decay"):
        _check(name, getattr(options, name), 0, 1)
    if options.hierarchical_schedule == "constant" and options.hierarchical_decay != SearchOptions.hierarchical_decay:
        raise ValueError("hierarchical_decay has no effect on the schedule 'constant'. Leave it out.")
    rounds = options.nodes_per_round, options.rollouts_per_node, options.max_depth
    return Strategy(
        Budget(leaves, initial, *rounds, options.max_staleness, options.max_rollbacks),
        UUCB(options.uucb_exploration, options.uucb_entropy, options.uucb_cost, options.uucb_depth, options.max_depth),
        HierarchicalAdvantage(
            options.hierarchical_weight, options.hierarchical_decay, group, options.hierarchical_schedule
        ),
    )


def _check_count(name: str, value: int, high: int | None = None, low: int = 1) -> None:
    if not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    _check(name, value, low, high)


def _check(name: str, value: float, low: float, high: float | None = None) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= value and (high is None or value <= high)):
        wanted = f"{low} or more" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


PRESETS = {"infotree": _infotree, "flat": _flat}
