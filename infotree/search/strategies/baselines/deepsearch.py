"""DeepSearch (Wu et al. 2025): restart at the most promising node of the whole frontier."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from infotree.search.nodes import Node
from infotree.search.tree import Tree


def values(tree: Tree) -> list[float]:
    """Return each node's value after backing up the leaves in order."""
    q, rewards = [0.0] * len(tree.nodes), tree.standings
    for leaf in tree.leaves:
        for node in (tree.root, *tree.path(leaf)):
            change = max((node.depth + 1) / (leaf.depth + 1), 0.1) * rewards[leaf.id]
            if q[node.id] * change >= 0:
                q[node.id] += change
            elif change > 0:
                q[node.id] = change
    return q


@dataclass(frozen=True)
class FrontierPriority:
    max_depth: int = 6

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        """Score the candidates. Siblings would tie, so penalise all but the sibling that the descent would pick."""
        q = values(tree)
        frontier = [node for node in candidates if len(node.children) == 1]
        bounds = {
            node.id: q[node.id] + 2 * math.sqrt(math.log(tree.nodes[node.parent or 0].visits) / node.visits)
            for node in frontier
        }

        def is_best_sibling(node: Node) -> bool:
            siblings = tree.nodes[node.parent or 0].children
            return node.id in bounds and all(bounds.get(other, -math.inf) <= bounds[node.id] for other in siblings)

        return [
            {
                "parent": 0.4 * math.tanh(q[node.parent or 0]),
                "depth": 0.01 * math.sqrt(node.depth / self.max_depth),
                "passed over": 0.0 if is_best_sibling(node) else -1.0,
            }
            for node in candidates
        ]


def advantages(tree: Tree) -> list[list[float]]:
    q, rewards = values(tree), tree.standings
    mean = fmean(rewards[leaf.id] for leaf in tree.leaves)
    return [
        [(rewards[node.id] if node.is_leaf else math.tanh(q[node.id])) - mean for node in tree.path(leaf)]
        for leaf in tree.leaves
    ]
