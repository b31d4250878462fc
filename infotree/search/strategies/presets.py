"""The named strategies. `docs/strategies.md` describes them."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from infotree.agents.cuts import Cuts
from infotree.search.strategies.ablations import ablated
from infotree.search.strategies.baselines import (
    aero,
    at2po,
    cw_grpo,
    deepsearch,
    dps,
    fixed_tree,
    gigpo,
    rc_grpo,
    tree_grpo,
    treerl,
    xrpo,
)
from infotree.search.strategies.budgets import Budget
from infotree.search.strategies.estimators import GroupAdvantage, HierarchicalAdvantage
from infotree.search.strategies.options import OptionReader, UnusedOptionsError
from infotree.search.strategies.pooling import Pooled
from infotree.search.strategies.ranges import check
from infotree.search.strategies.rescue import Rescue
from infotree.search.strategies.selectors import UUCB, Selector
from infotree.search.strategies.state_graph import Frontier, InheritedCredit, UntilSolved
from infotree.search.strategies.unbiased import SNAPSHOTS, DeepUUCB, RolloutAdvantage

DEFAULT = "infotree-unbiased"  # the trainer's
Parts = dict[str, Any]  # the arguments of a `Strategy`
_MOST_ROUNDS = 32  # each round scores the whole tree, and waits for its slowest rollout
_NEVER_FORK = ("aero", "flat", "gigpo", "rc-grpo", "xrpo")


def parts_of(name: str, leaves: int, scale_rewards: bool, given: dict[str, Any]) -> Parts:
    """Return the arguments of the `Strategy` that a preset's name and the `given` options describe."""
    base, *extras = name.split("+")
    if base in EXTRAS:
        base, extras = "flat", [base, *extras]
    if base not in PRESETS or not set(extras) <= set(EXTRAS) or len(set(extras)) < len(extras):
        raise ValueError(
            f"There is no strategy {name!r}. Choose from: {', '.join([*PRESETS, *EXTRAS])}. "
            f"Any of them may end in +{' or +'.join(EXTRAS)}. GRPO is flat."
        )
    check("leaves", leaves, 1)
    if not scale_rewards and base in ("aero", "at2po", "deepsearch", "tree-grpo", "treerl"):
        raise UnusedOptionsError(
            f"scale_rewards has no effect on the strategy {base!r}. Leave it out.", "scale_rewards"
        )
    options = OptionReader(given)
    parts = PRESETS[base](_Settings(leaves, options, GroupAdvantage(scale_rewards)))
    for extra in extras:
        parts |= EXTRAS[extra](parts, options)
    if options.rescue != "none":
        if base == "rc-grpo":
            message = "rescue does not work with rc-grpo: its rollout would have no reward tag. Leave it out."
            raise UnusedOptionsError(message, "rescue")
        chosen = (options.rescue_at_random, options.rescue_share) if options.rescue == "allocator" else ()
        parts["pools"] = (*parts.get("pools", ()), Rescue(options.rescue_temperature, *chosen))
    if base not in _NEVER_FORK and options.branch_tokens:
        parts.setdefault("cuts", Cuts(options.branch_tokens))
    parts["resample"] = options.resample
    options.refuse_unread(name)
    return parts


@dataclass(frozen=True)
class _Settings:
    leaves: int
    options: OptionReader
    group: GroupAdvantage

    def initial(self, default: float) -> int:
        initial = self.options.initial_rollouts or min(math.ceil(default), self.leaves)
        check("initial_rollouts", initial, 1, self.leaves)
        return initial

    @property
    def max_depth(self) -> int:
        return self.options.max_depth or Budget.max_depth

    def papers_budget(self, max_depth: int) -> Budget:
        """Return the paper's budget: most rollouts start from the root, and the rest in rounds of expansions."""
        o, initial = self.options, self.initial(0.75 * self.leaves)
        speculation = (o.max_staleness, o.max_rollbacks) if o.max_staleness else ()
        return Budget(self.leaves, initial, o.nodes_per_round or 1, o.rollouts_per_node, max_depth, *speculation)

    def widened(self, budget: Budget) -> Budget:
        """Return the budget with enough nodes in a round to fill `_MOST_ROUNDS`, unless the user has set how many."""
        nodes = math.ceil((budget.leaves - budget.initial) / (budget.rollouts_per_node * _MOST_ROUNDS))
        if self.options.nodes_per_round or nodes <= budget.nodes_per_round:
            return budget
        # Speculative rounds have at most `max_rollbacks` nodes, so that grows alike.
        return replace(budget, nodes_per_round=nodes, max_rollbacks=budget.max_rollbacks * nodes)

    def uucb(self, max_depth: int, kind: type[UUCB] = UUCB) -> Selector:
        o = self.options
        return ablated(kind(o.uucb_exploration, o.uucb_entropy, o.uucb_cost, o.uucb_depth, max_depth), o.ablation)

    def hierarchical(self) -> HierarchicalAdvantage:
        o = self.options
        decay = HierarchicalAdvantage.decay if o.hierarchical_schedule == "constant" else o.hierarchical_decay
        return HierarchicalAdvantage(o.hierarchical_weight, decay, self.group, o.hierarchical_schedule)


def _unbiased(s: _Settings) -> Parts:
    depth, weights = s.options.max_depth or sys.maxsize, s.hierarchical()
    return {
        # A rollback would favour short rollouts: the longer one runs, the more results can unseat its node.
        "budget": replace(s.widened(s.papers_budget(depth)), rolls_back=False, snapshots_per_rollout=SNAPSHOTS),
        "selector": s.uucb(depth, DeepUUCB),
        "estimator": RolloutAdvantage(weights.weight, weights.decay, weights.schedule, s.options.discount or 1.0),
        "shared_scale": s.group.scale,  # `scale_rewards` turns it on, in place of scaling each group
    }


def _infotree(s: _Settings) -> Parts:
    return {"budget": s.papers_budget(s.max_depth), "selector": s.uucb(s.max_depth), "estimator": s.hierarchical()}


def _pooled(s: _Settings) -> Parts:
    o, first = s.options, s.initial(max(s.leaves / 4, 2))
    pool = Pooled(s.leaves, o.pool_rounds, o.pool_refinement)
    budget = Budget(first, first, max_depth=s.max_depth)
    return {
        "budget": budget,
        "selector": s.uucb(s.max_depth),
        "estimator": s.hierarchical(),
        "pools": (pool,),
        "balance": o.pool_balance,
    }


def _flat(s: _Settings) -> Parts:
    return {"budget": Budget(s.leaves, s.leaves), "estimator": replace(s.group, discount=s.options.discount or 1.0)}


def _graph(s: _Settings) -> Parts:
    o = s.options
    nodes, depth = o.graph_round or o.nodes_per_round or 3, o.graph_max_depth or o.max_depth or sys.maxsize
    budget = UntilSolved(s.leaves, s.initial(2), nodes, 1, depth)
    credit = InheritedCredit(o.discount or InheritedCredit.discount, o.graph_prior, s.group.scale)
    return {"budget": budget if o.graph_round else s.widened(budget), "selector": Frontier(), "estimator": credit}


def _gigpo(s: _Settings) -> Parts:
    credit = gigpo.GroupInGroup(s.group, s.options.discount or gigpo.GroupInGroup.discount, s.options.gigpo_weight)
    return {"budget": Budget(s.leaves, s.leaves), "estimator": credit}


def _fixed_tree(s: _Settings) -> Parts:
    children = s.initial(math.sqrt(s.leaves))
    budget = Budget(s.leaves, children, children, max(children - 1, 1), s.max_depth)
    return {"budget": budget, "selector": fixed_tree.breadth_first, "estimator": s.group}


def _tree_grpo(s: _Settings) -> Parts:
    budget = tree_grpo.RandomNodes(s.leaves, s.initial(s.leaves / 4), max_depth=s.max_depth)
    return {"budget": budget, "estimator": tree_grpo.advantages}


def _treerl(s: _Settings) -> Parts:
    budget = treerl.LeastLikely(s.leaves, s.initial(s.leaves / 5), 1, s.options.rollouts_per_node, sys.maxsize)
    cuts = Cuts(s.options.branch_tokens or treerl.TOKENS, at_surprise=True)
    return {"budget": budget, "estimator": treerl.advantages, "cuts": cuts}


def _at2po(s: _Settings) -> Parts:
    initial = s.initial(s.leaves * 10 / 22)
    budget = Budget(s.leaves, initial, max(math.ceil((s.leaves - initial) / 2), 1), 1, s.max_depth)
    return {"budget": budget, "selector": at2po.most_surprising, "estimator": at2po.advantages, "ratio_per_turn": True}


def _deepsearch(s: _Settings) -> Parts:
    children = s.initial(math.sqrt(s.leaves))
    budget = Budget(s.leaves, children, 1, max(children - 1, 1), s.max_depth)
    return {
        "budget": budget,
        "selector": deepsearch.FrontierPriority(budget.max_depth),
        "estimator": deepsearch.advantages,
    }


def _xrpo(s: _Settings) -> Parts:
    first = s.initial(max(s.leaves / 4, 2))
    pool = xrpo.Uncertainty(s.leaves, s.options.xrpo_examples)
    return {"budget": Budget(first, first), "estimator": xrpo.Novelty(s.group), "pools": (pool,)}


def _aero(s: _Settings) -> Parts:
    return {"budget": aero.UntilSuccess(s.leaves, s.initial(s.leaves / 2)), "estimator": aero.advantages}


def _rc_grpo(s: _Settings) -> Parts:
    return {"budget": rc_grpo.Tagged(s.leaves, s.leaves), "estimator": s.group}


PRESETS: dict[str, Callable[[_Settings], Parts]] = {
    "infotree": _infotree,
    "flat": _flat,
    DEFAULT: _unbiased,
    "infotree-pooled": _pooled,
    "infotree-graph": _graph,
    "gigpo": _gigpo,
    "fixed-tree": _fixed_tree,
    "tree-grpo": _tree_grpo,
    "treerl": _treerl,
    "at2po": _at2po,
    "deepsearch": _deepsearch,
    "xrpo": _xrpo,
    "aero": _aero,
    "rc-grpo": _rc_grpo,
}
# Additions that follow a preset's name after a +. Alone, they are added to flat.
EXTRAS: dict[str, Callable[[Parts, OptionReader], Parts]] = {
    "dps": lambda parts, _: {"chooser": dps.LikelyMixed()},
    "cw-grpo": lambda parts, o: {"estimator": cw_grpo.Contribution(parts["estimator"], o.turn_judge)},
}
