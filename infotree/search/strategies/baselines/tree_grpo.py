"""Tree-GRPO (Ji et al. 2025): each first rollout is a tree of its own, and is expanded at random nodes."""

import heapq
import random
from collections.abc import Sequence

from infotree.search.graph import by_group
from infotree.search.nodes import Node, Origin
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.tree import Tree


class RandomNodes(Budget):
    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        if not spent:
            return [Order(origin=Origin(group=group)) for group in range(self.initial)]
        groups, orders = by_group(tree, candidates), []
        sizes = by_group(tree, tree.leaves)
        smallest_first = sorted((len(sizes[group]), group) for group in range(self.initial))
        for _ in range(self.leaves - spent):
            size, group = smallest_first[0]
            heapq.heapreplace(smallest_first, (size + 1, group))
            node = rng.choice([tree.root, *groups[group]]).id
            orders.append(Order(1, node, None if node else Origin(group=group)))
        return orders


def advantages(tree: Tree) -> list[float]:
    """Return each reward's z-score within the leaf's own tree, plus its z-score among all leaves."""
    leaves, own = tree.leaves, dict[int, float]()
    for members in by_group(tree, leaves).values():
        scores = GroupAdvantage().against([leaf.turn.reward for leaf in members])
        own |= {leaf.id: score for leaf, score in zip(members, scores, strict=True)}
    return [own[leaf.id] + overall for leaf, overall in zip(leaves, GroupAdvantage()(tree), strict=True)]
