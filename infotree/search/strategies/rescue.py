"""One more, hotter rollout for a tree whose leaves all ended alike. The allocator predicts which trees gain by it."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from infotree.search.nodes import Node, Origin
from infotree.search.strategies.budgets import Order
from infotree.search.tree import Tree


@dataclass(frozen=True)
class RescueBid:
    chance: float | None = None
    by_lot: bool = False  # whether it was drawn at random, whatever its chance


@dataclass(frozen=True)
class Rescue:
    temperature: float = 1.2
    # The share of uniform trees rescued at random, whatever the allocator says. None rescues all, with no allocator.
    at_random: float | None = None
    best_share: float | None = None  # the share of uniform trees to pick; None picks chances above 0.5
    # Returns each tree's chance that a rescue gives the other outcome, or None while the chance is unknown.
    allocator: Callable[[Sequence[Tree]], Sequence[float | None]] | None = None
    snapshots: int = 0

    def __post_init__(self) -> None:
        if self.at_random is None and (self.best_share is not None or self.allocator is not None):
            raise ValueError("Without at_random all uniform trees are rescued, so best_share and allocator do nothing.")

    def bids(self, trees: Sequence[Tree], candidates: Sequence[Sequence[Node]], round: int) -> list[RescueBid]:
        if round:
            return [RescueBid() for _ in trees]
        if self.at_random is not None:
            if self.allocator is None:
                raise ValueError("This rescue has no allocator. InfoTreeTrainer supplies one.")
            uniform = [tree for tree in trees if not tree.is_mixed]
            for tree, chance in zip(uniform, self.allocator(uniform), strict=True):
                tree.rescue_chance = chance
        return [RescueBid() if tree.is_mixed else RescueBid(tree.rescue_chance, self._is_drawn(tree)) for tree in trees]

    def share(self, bids: Sequence[RescueBid], round: int) -> list[list[Order]]:
        chances = {place: bid.chance for place, bid in enumerate(bids) if bid.chance is not None}
        if self.best_share is None:
            chosen = [place for place, chance in chances.items() if chance > 0.5]
        else:
            chosen = sorted(chances, key=lambda place: -chances[place])[: int(self.best_share * len(chances) + 0.5)]
        reasons = ["lot" if bid.by_lot else "allocator" if place in chosen else "" for place, bid in enumerate(bids)]
        return [[Order(origin=Origin(why, self.temperature), forks=False)] if why else [] for why in reasons]

    def _is_drawn(self, tree: Tree) -> bool:
        return self.at_random is None or random.Random(f"rescue {tree.seed}").random() < self.at_random
