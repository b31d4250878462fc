"""XRPO (Bamba et al. 2025): rollouts go where they shrink the reward's interval most, and rare wins count more."""

import heapq
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any

from infotree.search.nodes import Node, Origin
from infotree.search.spread import t_quantile
from infotree.search.strategies.budgets import Order
from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.tree import Tree

_ROUNDS = 2
_MAX_SOLUTIONS = 2000  # solved tasks


@dataclass(frozen=True)
class UncertaintyBid:
    spent: int
    spread: float  # the rewards' standard deviation, as if they were 0 or 1
    hint: str = ""


@dataclass
class Uncertainty:
    leaves: int = 16  # the mean number of leaves per tree
    examples: int = 2
    snapshots: int = 0
    state: dict[str, Any] = field(default_factory=dict)  # the shortest solution of each solved prompt

    def bids(self, trees: Sequence[Tree], candidates: Sequence[Sequence[Node]], round: int) -> list[UncertaintyBid]:
        bids = []
        for tree in trees:
            standings = tree.standings
            rewards = [standings[leaf.id] / 2 for leaf in tree.leaves]
            has_won = any(leaf.turn.is_win for leaf in tree.leaves)
            hint = self._hint(tree.prompt) if self.examples and not has_won else ""
            bids.append(UncertaintyBid(tree.spent, stdev(rewards) if len(rewards) > 1 else 0.0, hint))
        return bids

    def share(self, bids: Sequence[UncertaintyBid], round: int) -> list[list[Order]]:
        left, given = self.leaves * len(bids) - sum(bid.spent for bid in bids), [0] * len(bids)
        for so_far in range(-(-left // max(_ROUNDS - round, 1))):
            scores = [priority(bid.spent + n, bid.spread, so_far) for bid, n in zip(bids, given, strict=True)]
            given[scores.index(max(scores))] += 1
        return [
            [Order(n, origin=Origin(hint=bid.hint) if bid.hint else None, forks=False)] if n else []
            for bid, n in zip(bids, given, strict=True)
        ]

    def report(self, tree: Tree, task: int) -> tuple[str, str] | None:
        wins = [tree.transcript(leaf) for leaf in tree.leaves if leaf.turn.is_win]
        return (tree.prompt, min(wins, key=len)) if wins and tree.prompt and self.examples else None

    def learn(self, reports: Sequence[tuple[str, str] | None]) -> None:
        self.state = dict([*self.state.items(), *filter(None, reports)][-_MAX_SOLUTIONS:])

    def _hint(self, prompt: str) -> str:
        words = _words(prompt)

        def likeness(other: str) -> float:
            theirs = _words(other)
            return len(words & theirs) / max(len(words | theirs), 1)

        similar = heapq.nlargest(self.examples, (other for other in self.state if other != prompt), key=likeness)
        shown = [f"A similar task:\n{other}\nIts solution:\n{self.state[other]}" for other in similar]
        return "\n\n".join([*shown, "Now solve the first task."]) if shown else ""


def priority(n: int, spread: float, given: int) -> float:
    """Return how much one more rollout narrows the mean reward's 95% interval, plus a bonus for a small `n`."""

    def half_width(n: int) -> float:
        return t_quantile(n - 1) * spread / math.sqrt(n)

    return (half_width(n) - half_width(n + 1) if spread else 0.0) + 0.1 * math.sqrt(math.log(1 + max(given, 1)) / n)


@dataclass(frozen=True)
class Novelty:
    group: GroupAdvantage = field(default_factory=GroupAdvantage)

    def __call__(self, tree: Tree) -> list[float]:
        likelihoods = [fmean([p for n in tree.path(leaf) for p in n.turn.logprobs] or [0.0]) for leaf in tree.leaves]
        usual, better = fmean(likelihoods), {leaf.id for leaf in tree.better_leaves}
        return [
            a + max(min(2.5 * (1 - math.exp(own - usual)), 0.5 * a), 0.0) * (leaf.id in better)
            for leaf, a, own in zip(tree.leaves, self.group(tree), likelihoods, strict=True)
        ]


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))
