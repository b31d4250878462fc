"""GiGPO (Feng et al. 2025): GRPO's advantage, plus each turn's return against the turns from the same observation."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

from infotree.search.graph import discounted_returns
from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.tree import Tree


@dataclass(frozen=True)
class GroupInGroup:
    group: GroupAdvantage = field(default_factory=GroupAdvantage)
    discount: float = 0.95
    weight: float = 1.0  # of the turn-level advantage

    def __call__(self, tree: Tree) -> list[list[float]]:
        returns = discounted_returns(tree, self.discount)
        credits = [[whole] * leaf.depth for leaf, whole in zip(tree.leaves, self.group(tree), strict=True)]
        groups: dict[Hashable, list[tuple[int, int]]] = defaultdict(list)
        for number, leaf in enumerate(tree.leaves):
            for place, before in enumerate([tree.root, *tree.path(leaf)[:-1]]):
                shown = before.turn.observation, *(each.name for each in before.turn.pictures)
                seen = (before.depth == 0, *shown) if before.key is None else before.key
                groups[("cut", before.id) if before.turn.cut else seen].append((number, place))
        for members in groups.values():
            scores = self.group.against([returns[number][place] for number, place in members])
            for (number, place), score in zip(members, scores, strict=True):
                credits[number][place] += self.weight * score
        return credits
