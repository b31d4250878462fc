"""The parts of `infotree-unbiased`: UUCB at any depth, and credit that the choice of nodes cannot bias."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from statistics import fmean

from infotree.search.graph import discounted_returns, leaves_below
from infotree.search.nodes import Node
from infotree.search.spread import ROUNDING
from infotree.search.strategies.estimators import SCHEDULES, check_schedule
from infotree.search.strategies.selectors import UUCB
from infotree.search.tree import Tree

# The snapshots that one rollout keeps. The paper's depth limit allows as many, so long episodes cost no more memory.
SNAPSHOTS = 6
_PAPERS_DEPTH = 6
# The scale of the Gumbel noise. A winning path outweighs a losing one by e^(2 / 0.3), or 800 times, while the default
# penalties make the end of a path only e^(0.4 / 0.3), or 4 times, less likely than its start.
_TEMPERATURE = 0.3


@dataclass(frozen=True)
class DeepUUCB(UUCB):
    """UUCB for episodes of any length. The paper's score always prefers the first node after a branching.

    Here all nodes between two branchings get the same exploration bonus, the penalties are relative to the tree's
    longest episode, and Gumbel noise turns the ranking into a weighted draw. Unlike a selector with `draws`, it never
    picks the root.
    """

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        leaves, rng = tree.leaves, random.Random(f"draw {tree.seed} {len(tree.nodes)}")
        calls = max(tree.max_tool_calls, *(leaf.turn.tool_calls for leaf in leaves))
        depth = min(self.max_depth, max(leaf.depth for leaf in leaves))
        visits_above = [tree.root.visits] * len(tree.nodes)  # of the nearest ancestor at which the tree branches
        for node in tree.nodes[1:]:
            parent = tree.nodes[node.parent or 0]
            visits_above[node.id] = parent.visits if len(parent.children) > 1 else visits_above[parent.id]
        return [
            terms | {"draw": -_TEMPERATURE * math.log(rng.expovariate(1.0))}
            for terms in self._terms(tree, candidates, [visits_above[node.id] for node in candidates], calls, depth)
        ]


@dataclass(frozen=True)
class RolloutAdvantage:
    """The estimator of `infotree-unbiased`: each rollout trains only the turns that it sampled itself.

    Its advantage is its return minus the mean return of the other rollouts that started from the same node, in its
    round or before. Later rounds are left out, since whether they happen depends on its own result. Advantages are in
    the reward's units, so use it with the strategy's `shared_scale`.

    Attributes:
        weight: The weight of rollouts that start from a fork, where those from the root have `1 - weight` (lambda).
            Both are divided by the larger of the two.
        decay: On the exponential schedule, a fork at depth d has the further weight `decay ** d` (alpha). In an episode
            of more than six turns, d is scaled so that the episode ends at 6.
        schedule: How the weight falls with depth: "exponential", "linear" or "constant".
        discount: Below 1, a reward counts for less with each turn that came before it.
    """

    weight: float = 0.5
    decay: float = 0.7
    schedule: str = "exponential"
    discount: float = 1.0

    def __post_init__(self) -> None:
        check_schedule(self.schedule)

    def __call__(self, tree: Tree) -> list[list[float | None]]:
        leaves, starts = tree.leaves, _fork_nodes(tree)
        discounted = discounted_returns(tree, self.discount) if self.discount < 1 else None
        rounding = ROUNDING * self.discount ** max(leaf.depth for leaf in leaves)
        numbers = {leaf.id: number for number, leaf in enumerate(leaves)}

        def return_of(leaf: Node, start: Node) -> float:
            return discounted[numbers[leaf.id]][start.depth] if discounted else leaf.turn.reward

        returns = list(map(return_of, leaves, starts))
        credits: list[list[float | None]] = []
        for leaf, start, own, baseline in zip(
            leaves, starts, returns, _baselines(leaves, starts, returns), strict=True
        ):
            if baseline is None:
                # A lone rollout is compared with the earlier episodes through its node. The node was chosen for their
                # luck, so they are a skewed baseline. A baseline adds nothing to the mean gradient only if every move
                # from the node gets trained, which is not so in a tree with dropped rollouts.
                earlier = [] if tree.dropped else [n for n in leaves_below(tree, start) if n.round < leaf.round]
                baseline = fmean([return_of(other, start) for other in earlier] or [own])
            gain = 0.0 if math.isclose(own, baseline, rel_tol=ROUNDING, abs_tol=rounding) else own - baseline
            advantage = self._weight_of(tree, start) * gain
            credits.append([advantage if place >= start.depth else None for place in range(leaf.depth)])
        return credits

    def _weight_of(self, tree: Tree, start: Node) -> float:
        """Return the weight of the rollouts from a node. It depends only on what was known before they began."""
        share = 1 - self.weight
        if start.depth:
            end = start
            while end.children:  # the first child belongs to the rollout that made the node
                end = tree.nodes[end.children[0]]
            depth = start.depth * min(_PAPERS_DEPTH / end.depth, 1)
            share = self.weight * SCHEDULES[self.schedule](self.decay, depth)
        return share / max(self.weight, 1 - self.weight)


def _fork_nodes(tree: Tree) -> list[Node]:
    """Return the node that each leaf's rollout started from. Its first node has the id after the previous leaf's."""
    firsts = [1, *(leaf.id + 1 for leaf in tree.leaves)][:-1]
    return [tree.nodes[tree.nodes[first].parent or 0] for first in firsts]


def _baselines(leaves: list[Node], starts: list[Node], returns: list[float]) -> list[float | None]:
    """Return each rollout's mean of the others' returns from its node, in its round or before, or None without any."""
    rounds: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, (leaf, start) in enumerate(zip(leaves, starts, strict=True)):
        rounds[start.id][leaf.round].append(number)
    baselines: list[float | None] = [None] * len(leaves)
    for of_node in rounds.values():
        total, count = Fraction(), 0  # exact, so that taking a rollout's own return out leaves no trace of it
        for _, numbers in sorted(of_node.items()):
            total, count = total + sum(Fraction(returns[number]) for number in numbers), count + len(numbers)
            for number in numbers if count > 1 else ():
                baselines[number] = float(total - Fraction(returns[number])) / (count - 1)
    return baselines
