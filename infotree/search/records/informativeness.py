"""The paper's measures of trees, in pure functions."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, pvariance

from infotree.search.spread import centred
from infotree.search.tree import Tree


def coverage(tree: Tree) -> float:
    """Return the mean of the leaves' rewards minus half their variance, with rewards scaled as in `Tree.standings`."""
    standings = tree.standings
    rewards = [standings[leaf.id] for leaf in tree.leaves]
    return fmean(rewards) - pvariance(rewards) / 2


def novelty(tree: Tree) -> float:
    """Return the entropy, in nats, of the visits to the nodes below the root."""
    total = sum(node.visits for node in tree.nodes[1:])
    return -sum(node.visits / total * math.log(node.visits / total) for node in tree.nodes[1:])


def contrast(tree: Tree) -> int:
    """Return the number of inner nodes whose children differ in value."""
    return sum(any(centred([tree.nodes[child].value for child in node.children])) for node in tree.nodes)


def informativeness(tree: Tree, weights: tuple[float, float, float] = (1.0, 1.0, 1.0)) -> float:
    """Return the paper's F: the weighted sum of `coverage`, `novelty` and `contrast`. A losing leaf can lower it."""
    return sum(weight * part(tree) for weight, part in zip(weights, (coverage, novelty, contrast), strict=True))


def independent_collapse(groups: Iterable[Tree], budgets: Sequence[int]) -> list[float]:
    """For each budget B, estimate the chance that B independent rollouts of a task all win or all lose.

    This is an unbiased estimate of the mean of `p ** B + (1 - p) ** B` over tasks, where p is a task's success rate.
    Each group must have at least B independent rollouts.
    """
    counts = [(sum(leaf.turn.is_win for leaf in tree.leaves), len(tree.leaves)) for tree in groups]
    if not counts or min(n for _, n in counts) < max(budgets):
        raise ValueError(f"Each group needs {max(budgets)} independent rollouts or more.")
    return [fmean((math.comb(k, b) + math.comb(n - k, b)) / math.comb(n, b) for k, n in counts) for b in budgets]
