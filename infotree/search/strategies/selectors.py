"""Selectors: which node to expand."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from infotree.search.nodes import Node
from infotree.search.spread import z_scores
from infotree.search.tree import Tree

# Scores each candidate as named terms, which are summed, or as one number. The highest are expanded.
Selector = Callable[[Tree, Sequence[Node]], Sequence[dict[str, float] | float]]


@runtime_checkable
class DrawingSelector(Protocol):
    """With `draws`, it scores the root too, and nodes are drawn, with replacement, in proportion to exp(score)."""

    draws: bool


def draws(selector: object) -> bool:
    return isinstance(selector, DrawingSelector) and selector.draws


@dataclass(frozen=True)
class UUCB:
    """The selector of `infotree`, the uncertainty-aware upper confidence bound, which scores nodes to expand.

    The score is an upper confidence bound on the node's value. The policy's entropy raises it, and the cost of tool
    calls and the node's depth lower it.

    Attributes:
        exploration: The weight of the bonus for nodes with few visits.
        entropy: The weight of the entropy bonus.
        cost: The weight of the penalty for the tool calls on the node's path.
        depth: The weight of the depth penalty.
        max_depth: The depth penalty is proportional to the node's depth divided by this.
    """

    exploration: float = 1.0
    entropy: float = 0.05
    cost: float = 0.35
    depth: float = 0.05
    max_depth: int = 6

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        visits_above = [tree.nodes[node.parent or 0].visits for node in candidates]
        return self._terms(tree, candidates, visits_above, tree.max_tool_calls, self.max_depth)

    def _terms(
        self, tree: Tree, candidates: Sequence[Node], visits_above: Sequence[int], calls: int, depth: int
    ) -> list[dict[str, float]]:
        """Return the five terms of each candidate. The penalties have full weight at `calls` and `depth`."""
        uncertainty = z_scores_by_depth(tree, lambda node: entropy_from(tree, node))
        standings = tree.standings
        return [
            {
                "value": standings[node.id],
                "exploration": self.exploration * math.sqrt(math.log(above) / (node.visits + 1)),
                "entropy": self.entropy * uncertainty[node.id],
                "cost": -self.cost * node.turn.cost / max(calls, 1),
                "depth": -self.depth * node.depth / max(depth, 1),
            }
            for node, above in zip(candidates, visits_above, strict=True)
        ]


def entropy_from(tree: Tree, node: Node) -> float:
    """Return the mean entropy of all tokens that were sampled from this state (H in the paper)."""
    if len(node.children) == 1:  # as for most nodes, each of which is measured in every round
        entropies = tree.nodes[node.children[0]].turn.entropies
        return sum(entropies) / max(len(entropies), 1)
    turns = [tree.nodes[child].turn for child in node.children]
    return sum(sum(turn.entropies) for turn in turns) / max(sum(len(turn.entropies) for turn in turns), 1)


def z_scores_by_depth(tree: Tree, measure: Callable[[Node], float]) -> dict[int, float]:
    """Return each inner node's measure, as a z-score among the inner nodes of its depth."""
    levels = defaultdict(list)
    for node in tree.nodes:
        if node.children:
            levels[node.depth].append(node)
    return {
        node.id: score
        for level in levels.values()
        for node, score in zip(level, z_scores([measure(node) for node in level]), strict=True)
    }
