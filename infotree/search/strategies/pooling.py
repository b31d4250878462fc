"""One leaf budget for the batch. Each leaf goes where it is likeliest to add contrast, for its cost.

The model behind the chances: an episode wins if all its choices are right, and the risk lies where the entropy does. So
if a task is won with chance p, and a share r of its entropy comes after a node, the rest goes right with chance p ** r.
"""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from infotree.search.graph import leaves_below
from infotree.search.nodes import Node
from infotree.search.records.informativeness import contrast
from infotree.search.strategies.budgets import Order
from infotree.search.tree import Tree

_PRIOR = 0.5  # wins and losses that every task starts with: Jeffreys' prior
_MAX_BUDGETS = 4  # a tree has no more to gain once it has this many times the mean budget


@dataclass(frozen=True)
class NodeOutcomes:
    """A node to start from, and the rollouts that have passed through it."""

    node: int
    wins: int
    losses: int
    entropy_share: float = 1.0  # the share of those rollouts' entropy that came after the node
    tokens: float = 0.0  # their mean number of tokens after the node

    @property
    def chance_of_a_win(self) -> float:
        return (self.wins + _PRIOR) / (self.wins + self.losses + 2 * _PRIOR)

    def chance_of_contrast(self, p: float) -> float:
        """Return the chance that one more rollout from here ends differently, if the task is won with chance `p`."""
        rest = p**self.entropy_share
        if self.wins:
            return 2 * rest * (1 - rest) / (self.wins + self.losses) if self.losses else 1 - rest
        sound = p / rest  # the chance that nothing had gone wrong before this node
        unlucky = sound * (1 - rest) ** self.losses
        return rest * unlucky / (unlucky + 1 - sound) if sound < 1 else rest

    def with_repeated_outcome(self) -> "NodeOutcomes":
        return replace(self, wins=self.wins + bool(self.wins), losses=self.losses + bool(self.losses and not self.wins))


@dataclass
class PooledBid:
    starts: list[NodeOutcomes]  # the root first
    spent: int
    contrasts: int


@dataclass(frozen=True)
class Pooled:
    leaves: int = 16  # the mean number of leaves per tree
    rounds: int = 3
    refinement: float = 0.25  # the worth of more contrast in a mixed tree; a tree's first contrast is worth 1
    snapshots: int = 3

    def bids(self, trees: Sequence[Tree], candidates: Sequence[Sequence[Node]], round: int) -> list[PooledBid]:
        return [
            PooledBid(_outcomes(tree, [tree.root, *nodes]), tree.spent, contrast(tree))
            for tree, nodes in zip(trees, candidates, strict=True)
        ]

    def share(self, bids: Sequence[PooledBid], round: int) -> list[list[Order]]:
        left = self.leaves * len(bids) - sum(bid.spent for bid in bids)
        given = self.give(bids, -(-left // max(self.rounds - round, 1)), [()] * len(bids), [0] * len(bids))
        forks = round + 1 < self.rounds
        return [[Order(count, node, forks=forks) for node, count in Counter(nodes).items()] for nodes in given]

    def give(
        self, bids: Sequence[PooledBid], count: int, running: Sequence[Sequence[int]], recent: Sequence[int]
    ) -> list[list[int]]:
        """Assign `count` leaves one by one, assuming that earlier and running leaves repeat their nodes' outcomes.

        Each leaf of a round makes its tree's next leaf worth less. So do the `recent` leaves, whether or not they have
        ended: otherwise a quick tree would always outbid a slow tree.
        """
        usual = max(fmean(bid.starts[0].tokens for bid in bids), 1.0)
        bids = [replace(bid, starts=list(bid.starts)) for bid in bids]
        given: list[list[int]] = [[] for _ in bids]
        unresolved = [_stays_uniform(bid.starts[0], leaves) for bid, leaves in zip(bids, recent, strict=True)]

        def assume_repeat(starts: list[NodeOutcomes], pick: int) -> None:
            for passed in {0, pick}:
                starts[passed] = starts[passed].with_repeated_outcome()

        def best(place: int) -> tuple[float, int, int, int]:
            bid, root = bids[place], bids[place].starts[0]
            is_mixed = root.wins and root.losses
            contrasts = bid.contrasts + recent[place] + len(given[place])
            worth = self.refinement / contrasts if is_mixed else unresolved[place]
            size = bid.spent + len(running[place]) + len(given[place])
            worth *= size < _MAX_BUDGETS * self.leaves
            chances = [start.chance_of_contrast(root.chance_of_a_win) for start in bid.starts]
            # A leaf costs its place in the budget, and its tokens.
            gains = [worth * chance / (usual + start.tokens) for chance, start in zip(chances, bid.starts, strict=True)]
            pick = gains.index(max(gains))
            # Where no tree has anything to gain, the smallest goes first.
            return -gains[pick], 0 if gains[pick] else size, place, pick

        for bid, nodes in zip(bids, running, strict=True):
            picks = {start.node: pick for pick, start in enumerate(bid.starts)}
            for node in nodes:
                assume_repeat(bid.starts, picks.get(node, 0))
        queue = sorted(map(best, range(len(bids))))
        for _ in range(count):
            *_, place, pick = queue[0]
            starts = bids[place].starts
            given[place].append(starts[pick].node)
            unresolved[place] *= 1 - starts[pick].chance_of_contrast(starts[0].chance_of_a_win)
            assume_repeat(starts, pick)
            heapq.heapreplace(queue, best(place))
        return given


def _stays_uniform(root: NodeOutcomes, leaves: int) -> float:
    """Return the chance that `leaves` more rollouts from the root all end as the earlier rollouts did."""
    chance = 1.0
    for _ in range(leaves):
        chance *= 1 - root.chance_of_contrast(root.chance_of_a_win)
        root = root.with_repeated_outcome()
    return chance


def _outcomes(tree: Tree, nodes: Sequence[Node]) -> list[NodeOutcomes]:
    better = {leaf.id for leaf in tree.better_leaves}
    return [_outcomes_at(tree, node, better) for node in nodes]


def _outcomes_at(tree: Tree, node: Node, better: set[int]) -> NodeOutcomes:
    paths = list(map(tree.path, leaves_below(tree, node)))
    whole = [on.turn for path in paths for on in path]
    after = [on.turn for path in paths for on in path[node.depth :]]
    entropy = sum(sum(turn.entropies) for turn in whole)
    entropy_share = sum(sum(turn.entropies) for turn in after) / entropy if entropy > 0 else len(after) / len(whole)
    wins = sum(path[-1].id in better for path in paths)
    tokens = sum(len(turn.ids) + len(turn.observation_ids) for turn in after) / len(paths)
    return NodeOutcomes(node.id, wins, len(paths) - wins, entropy_share, tokens)
