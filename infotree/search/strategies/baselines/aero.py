"""AERO (Zhang et al. 2026): keep sampling until there is a success, and train on a balanced subset."""

import math
import random
from collections.abc import Sequence

from infotree.search.nodes import Node
from infotree.search.spread import z_scores
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.tree import Tree

_KEPT_OF_UNIFORM = 4  # rollouts that are trained in a group of only wins or only losses


class UntilSuccess(Budget):
    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        if tree.better_leaves:
            return []
        return [Order(forks=False)] * min(2 if spent else self.initial, self.leaves - spent)


def advantages(tree: Tree) -> list[float | None]:
    """Score the wins and up to as many losses. Rollouts are independent, so the first losses are a random sample."""
    leaves, better = tree.leaves, {leaf.id for leaf in tree.better_leaves}
    wins, losses = ([leaf for leaf in leaves if (leaf.id in better) == won] for won in (True, False))
    if wins and losses:
        kept = wins + losses[: len(wins)]
        scores = z_scores([leaf.turn.reward for leaf in kept], sample=True, eps=1e-4)
    else:
        kept, p = leaves[:_KEPT_OF_UNIFORM], (len(wins) + 1) / (len(leaves) + 2)
        scores = [(bool(wins) - p) / math.sqrt(p * (1 - p))] * len(kept)
    by_id = {leaf.id: score for leaf, score in zip(kept, scores, strict=True)}
    return [by_id.get(leaf.id) for leaf in leaves]
