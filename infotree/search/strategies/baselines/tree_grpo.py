"""Tree-GRPO (Ji et al. 2025): each first rollout is a tree of its own, and is expanded at random nodes."""

import random
from collections import Counter
from collections.abc import Sequence

from infotree.search.nodes import Node, Origin
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.tree import Tree


class RandomNodes(Budget):
    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        if not spent:
            return [Order(origin=Origin(group=group)) for group in range(self.initial)]
        sizes, orders = Counter(tree.origin(leaf).group for leaf in tree.leaves), []
        for _ in range(self.leaves - spent):
            group = min(range(self.initial), key=sizes.__getitem__)
            sizes[group] += 1
            node = rng.choice([0, *(node.id for node in candidates if tree.origin(node).group == group)])
            orders.append(Order(1, node, None if node else Origin(group=group)))
        return orders


def advantages(tree: Tree) -> list[float]:
    """Return each reward's z-score within the leaf's own tree, plus its z-score among all leaves."""
    leaves, own = tree.leaves, dict[int, float]()
    for group in {tree.origin(leaf).group for leaf in leaves}:
        members = [leaf for leaf in leaves if tree.origin(leaf).group == group]
        scores = GroupAdvantage().against([leaf.turn.reward for leaf in members])
        own |= {leaf.id: score for leaf, score in zip(members, scores, strict=True)}
    return [own[leaf.id] + overall for leaf, overall in zip(leaves, GroupAdvantage()(tree), strict=True)]
