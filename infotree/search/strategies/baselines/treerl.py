"""TreeRL (Hou et al. 2025): fork each first rollout before its least likely tokens."""

import math
import random
from collections.abc import Sequence
from itertools import cycle

from infotree.search.graph import by_group
from infotree.search.nodes import Node, Origin
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.tree import Tree

TOKENS = 64  # there is one possible fork in each run of this many tokens, unless `branch_tokens` is set


class LeastLikely(Budget):
    """A budget with one round of forks, in which the first rollouts share the remaining leaves evenly."""

    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        if not spent:
            return [Order(origin=Origin(group=group)) for group in range(self.initial)]
        ranked = sorted(candidates, key=lambda node: tree.nodes[node.children[0]].turn.logprobs[:1])
        groups, orders = by_group(tree, ranked), []
        for group in range(self.initial):
            share = len(range(group, self.leaves - spent, self.initial))
            nodes = cycle([node.id for node in groups[group]] or [0])
            for given, node in zip(range(0, share, self.rollouts_per_node), nodes, strict=False):
                count = min(self.rollouts_per_node, share - given)
                orders.append(Order(count, node, None if node else Origin(group=group)))
        return orders


def advantages(tree: Tree) -> list[list[float]]:
    """Give a turn its value minus the root's, plus its value minus that of the fork above, over sqrt(visits)."""
    above, credit, values = {0: tree.root}, {}, tree.standings
    for node in tree.nodes[1:]:
        parent = tree.nodes[node.parent or 0]
        above[node.id] = parent if len(parent.children) > 1 else above[parent.id]
        gain = 2 * values[node.id] - values[0] - values[above[node.id].id]
        credit[node.id] = gain / math.sqrt(node.visits)
    return [[credit[node.id] for node in tree.path(leaf)] for leaf in tree.leaves]
