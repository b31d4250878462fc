"""TRL's `scale_rewards="batch"` and `normalize_then_sum`, which must wait until every process has grown its trees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, stdev
from typing import Any

from accelerate.utils import gather_object

from infotree.search.spread import centred, z_scores
from infotree.search.strategies.estimators import Estimator, HierarchicalAdvantage
from infotree.search.tree import Tree

_EPS = 1e-4  # TRL's


def credit_over_batch(trees: Sequence[Tree], estimator: Estimator, weights: dict[str, float] | None) -> None:
    """Replace the advantages with ones that are normalised over the trees of all processes.

    With `weights`, each part of the reward is first normalised within its tree.
    """
    rewards = [_normalised(tree, weights) if weights else [leaf.turn.reward for leaf in tree.leaves] for tree in trees]
    everyones = gather_object([reward for of_tree in rewards for reward in of_tree])
    spread = (stdev(everyones) if len(everyones) > 1 else 0.0) + _EPS
    mean = fmean(everyones or [0.0])
    for tree, of_tree in zip(trees, rewards, strict=True):
        credits = [gap / spread for gap in ([each - mean for each in of_tree] if weights else centred(of_tree))]
        if isinstance(estimator, HierarchicalAdvantage):
            group: Any = lambda _, credits=credits: credits  # noqa: E731
            credits = replace(estimator, group=group)(tree)
        for leaf, credit in zip(tree.leaves, credits, strict=True):
            leaf.advantage = credit


def _normalised(tree: Tree, weights: dict[str, float]) -> list[float]:
    terms: dict[int, list[float]] = {leaf.id: [] for leaf in tree.leaves}
    for name, weight in weights.items():
        scores = {leaf.id: leaf.turn.reward_parts[name] for leaf in tree.leaves if name in leaf.turn.reward_parts}
        for leaf, score in zip(scores, z_scores(list(scores.values()), sample=True, eps=_EPS), strict=True):
            terms[leaf].append(weight * score)
    return [math.fsum(each) for each in terms.values()]
