"""The parts of `infotree-graph`: a budget of small rounds, frontier growth, and inherited credit."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from infotree.search.graph import discount_after, states_of, turn_values
from infotree.search.nodes import Node
from infotree.search.spread import ROUNDING
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.tree import Tree

_NEVER = -50.0  # a term so low that a selector that draws at random all but never picks the node


class UntilSolved(Budget):
    """A budget that stops early when every leaf has won with the same reward, as that task has little to teach."""

    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        if spent == tree.spent and tree.better_leaves and not tree.is_mixed:
            return []
        return super().orders(tree, spent, candidates, rng)


@dataclass(frozen=True)
class Frontier:
    """The selector of `infotree-graph`: it weighs the nodes from which a rollout could restart.

    While all of a tree's rewards are equal, it prefers states that were seldom seen. Once they differ, it prefers nodes
    on a path to the rarer outcome.
    """

    draws: ClassVar[bool] = True

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        return _around_the_rarer_outcome(tree, candidates) if tree.is_mixed else _seldom_seen(tree, candidates)


def _seldom_seen(tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
    states = states_of(tree)
    visits = Counter(states[node.parent] for node in tree.nodes if node.parent is not None)
    # A state's shallowest node has the most turns left.
    nearest = {states[node.id]: node.id for node in sorted(candidates, key=lambda node: (-node.depth, -node.id))}
    return [
        {
            "novelty": -2 * math.log(max(visits[states[node.id]], 1)),
            "passed over": 0.0 if nearest[states[node.id]] == node.id else _NEVER,
        }
        for node in candidates
    ]


def _around_the_rarer_outcome(tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
    better = tree.better_leaves
    wins = Counter(node.id for leaf in better for node in (tree.root, *tree.path(leaf)))
    wins_are_rarer = len(better) <= tree.root.visits / 2

    def terms(node: Node) -> dict[str, float]:
        p = (wins[node.id] + 0.5) / (node.visits + 1)
        is_on_the_way = wins[node.id] > 0 if wins_are_rarer else wins[node.id] < node.visits
        return {
            "doubt": math.log(p * (1 - p)),
            "tried": -math.log(len(node.children)),
            "passed over": 0.0 if is_on_the_way else _NEVER,
        }

    return list(map(terms, candidates))


@dataclass(frozen=True)
class InheritedCredit:
    """The estimator of `infotree-graph`, which gives each turn an advantage of its own.

    It compares a turn's value with those of the other turns from the same state, and mixes in the advantage of the
    previous turn. A turn that has no alternative thus inherits its advantage from the last turn that had one.

    Attributes:
        discount: The discount for each turn.
        prior: The inherited advantage weighs as much as this many other turns.
        scale: Whether to divide the advantages by their root mean square in the tree.
        merge: Whether equal states count as one. Otherwise each node is a state of its own.
    """

    discount: float = 0.95
    prior: float = 0.1
    scale: bool = True
    merge: bool = True

    def __post_init__(self) -> None:
        if not (0 < self.discount <= 1 and self.prior > 0):
            raise ValueError(f"Inherited credit needs a discount above 0 and up to 1, and a prior above 0: {self}")

    def __call__(self, tree: Tree) -> list[list[float | None]]:
        """Train each turn once, through the first leaf below it. Leaves that the loss may mask are taken last."""
        untrained = dict(enumerate(self.of_nodes(tree)))
        in_order = sorted(tree.leaves, key=lambda leaf: leaf.turn.ending == "token_limit")
        credits = {leaf.id: [untrained.pop(node.id, None) for node in tree.path(leaf)] for leaf in in_order}
        return [credits[leaf.id] for leaf in tree.leaves]

    def of_nodes(self, tree: Tree) -> list[float]:
        states = states_of(tree) if self.merge else list(range(len(tree.nodes)))
        q = turn_values(tree, states, self.discount)
        sources = [states[node.parent or 0] for node in tree.nodes[1:]]
        totals, counts = np.bincount(sources, q[1:]), np.bincount(sources)
        gains = np.zeros(len(q))
        undiscounted = np.zeros(len(q))  # the part of a gain that arose in its own turn, which may have segments
        for node, source in zip(tree.nodes[1:], sources, strict=True):
            others = counts[source] - 1
            theirs = (totals[source] - q[node.id]) / others if others else q[node.id]
            # The bound is relative, since a discount makes the values of early turns tiny in a long episode.
            gap = 0.0 if math.isclose(q[node.id], theirs, rel_tol=ROUNDING) else q[node.id] - theirs
            parent = tree.nodes[node.parent or 0]
            share = self.prior / (others + self.prior) if parent.depth else 0.0
            # A gain is discounted once, when it is first inherited, and so neither grows nor fades along a path.
            inherited = gains[parent.id] - (1 - discount_after(parent, self.discount)) * undiscounted[parent.id]
            own = gap * (1 - share / (others + 1))
            gains[node.id] = own + share * inherited
            undiscounted[node.id] = own + share * undiscounted[parent.id] * parent.turn.cut
        largest = np.abs(gains).max()
        if largest <= (0.0 if tree.is_mixed else ROUNDING * max(1.0, np.abs(q).max())):
            return [0.0] * len(q)
        if self.scale:
            gains /= largest  # or their squares could underflow
            gains /= math.sqrt(np.square(gains[1:]).mean())
        return gains.tolist()
