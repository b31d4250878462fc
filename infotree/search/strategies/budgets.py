"""Budgets: how many rollouts a tree gets, and from where. A pool then shares more among the trees of a batch."""

import random
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, runtime_checkable

from infotree.search.nodes import Node, Origin
from infotree.search.tree import Tree


@dataclass(frozen=True)
class Order:
    """A request for rollouts from one node, which join their tree together."""

    rollouts: int = 1
    node: int | None = 0  # None leaves it to the selector
    origin: Origin | None = None  # only at the root
    forks: bool = True  # whether their states may be expanded later, and so are worth a snapshot


@dataclass(frozen=True)
class Budget:
    """How many rollouts a tree gets: `initial` from the root, then rounds of expansions until it has `leaves`.

    To expand a node is to sample more rollouts from it.

    Attributes:
        leaves: The total number of rollouts.
        initial: The rollouts that start from the root before any node is expanded.
        nodes_per_round: The nodes that are expanded in each round.
        rollouts_per_node: The rollouts from each expanded node.
        max_depth: The depth of the deepest node that may be expanded.
        max_staleness: An expansion may start while this many earlier ones are still running.
        max_rollbacks: The most such early expansions that one tree may undo.
        rolls_back: Whether an early expansion is undone if its node no longer ranks among the best. If not,
            `max_rollbacks` only limits how many run at once.
        snapshots_per_rollout: If set, only this many nodes of each rollout, drawn at random, can be expanded.
    """

    leaves: int = 16
    initial: int = 12
    nodes_per_round: int = 1
    rollouts_per_node: int = 2
    max_depth: int = 6
    max_staleness: int = 0
    max_rollbacks: int = 2
    _: KW_ONLY
    rolls_back: bool = True
    snapshots_per_rollout: int | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.initial <= self.leaves or min(self.nodes_per_round, self.rollouts_per_node) < 1:
            raise ValueError(f"A budget needs 1 <= initial <= leaves, and rounds of 1 or more rollouts: {self}")
        if min(self.max_staleness, self.max_rollbacks) < 0:
            raise ValueError(f"max_staleness and max_rollbacks cannot be negative: {self}")
        if self.snapshots_per_rollout is not None and self.snapshots_per_rollout < 0:
            raise ValueError(f"snapshots_per_rollout cannot be negative: {self}")

    def next_round(self, spent: int) -> list[int]:
        """Return how many rollouts each of the best nodes gets after `spent`. It is empty for a finished tree."""
        left = min(self.leaves - spent, self.nodes_per_round * self.rollouts_per_node)
        return [min(self.rollouts_per_node, left - given) for given in range(0, left, self.rollouts_per_node)]

    def orders(self, tree: Tree, spent: int, candidates: Sequence[Node], rng: random.Random) -> list[Order]:
        """Plan the next round of rollouts. Override this for a rule that depends on the tree."""
        return [Order(count, None) for count in self.next_round(spent)] if spent else [Order()] * self.initial

    def independent(self, samples: int) -> "Budget":
        """Return the budget of independent rollouts for evaluating a model that was trained with this budget."""
        return Budget(samples, samples)


class Pool(Protocol):
    """Hands out rollouts among all trees of a batch, once each has had its own budget."""

    @property
    def snapshots(self) -> int:
        """How many of its best candidates a tree keeps while it waits."""

    def bids(self, trees: Sequence[Tree], candidates: Sequence[Sequence[Node]], round: int) -> Sequence[Any]:
        """Return what `share` must know of each tree of this process. Other processes get a copy, so keep it small."""

    def share(self, bids: Sequence[Any], round: int) -> Sequence[Sequence[Order]]:
        """Return each tree's orders, given the bids of all processes. Rounds go on from 0 until one has no order."""


@runtime_checkable
class HasLeaves(Protocol):
    @property
    def leaves(self) -> int:
        """The mean number of rollouts that a tree ends with."""


@runtime_checkable
class StreamingPool(Pool, HasLeaves, Protocol):
    """A pool that can also hand out leaves while others are still running, and so needs no rounds."""

    @property
    def rounds(self) -> int:
        """No more leaves run at once than one of this many rounds would have."""

    def give(
        self, bids: Sequence[Any], count: int, running: Sequence[Sequence[int]], recent: Sequence[int]
    ) -> Sequence[Sequence[int]]:
        """Return, for each tree, the nodes from which its part of `count` more rollouts start.

        `running` has the nodes of each tree's running rollouts, and `recent` how many it got in the current round.
        """
