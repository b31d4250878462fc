"""Estimators, which compute the advantage of each leaf of a tree."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from infotree.search.graph import discounted_returns
from infotree.search.nodes import Node
from infotree.search.spread import centred, z_scores
from infotree.search.tree import Tree

# A leaf's advantage: one for its whole path, or one for each turn of it. None leaves it, or a turn, untrained.
Credit = float | Sequence[float | None] | None
# An estimator returns the credit of each of `tree.leaves`.
Estimator = Callable[[Tree], Sequence[Credit]]

# The weight of a turn, from the decay (alpha) and the turn's depth. "exponential" and "linear" agree at depth 1.
SCHEDULES: dict[str, Callable[[float, float], float]] = {
    "exponential": lambda decay, depth: decay**depth,
    "linear": lambda decay, depth: max(1 - (1 - decay) * depth, 0.0),
    "constant": lambda decay, depth: 1.0,
}


@dataclass(frozen=True)
class GroupAdvantage:
    """GRPO's advantage, as in TRL: a leaf's reward minus the mean reward of the tree.

    Attributes:
        scale: Whether to divide by the sample standard deviation of the rewards.
        discount: Below 1, a reward counts for less with each turn that came before it.
    """

    scale: bool = True
    discount: float = 1.0

    def __call__(self, tree: Tree) -> list[float]:
        if self.discount < 1:
            return self.against([returns[0] for returns in discounted_returns(tree, self.discount)])
        return self.against([leaf.turn.reward for leaf in tree.leaves])

    def against(self, rewards: Sequence[float]) -> list[float]:
        return z_scores(rewards, sample=True, eps=1e-4) if self.scale else centred(rewards)


@dataclass(frozen=True)
class HierarchicalAdvantage:
    """The estimator of `infotree`: GRPO's advantage, mixed with a comparison of each turn with its siblings.

    Attributes:
        weight: The share of the sibling comparisons in the mix (lambda in the paper).
        decay: On the exponential schedule, a turn at depth d has the weight `decay ** d` (alpha in the paper).
        group: The estimator of GRPO's part.
        schedule: How the weight falls with depth: "exponential", "linear" or "constant".
    """

    weight: float = 0.5
    decay: float = 0.7
    group: GroupAdvantage = GroupAdvantage()
    schedule: str = "exponential"

    def __post_init__(self) -> None:
        check_schedule(self.schedule)

    def __call__(self, tree: Tree) -> list[float]:
        pairs = zip(self.group(tree), path_credit(tree, self.decay, self.schedule), strict=True)
        return [(1 - self.weight) * group + self.weight * path for group, path in pairs]


def check_schedule(name: str) -> None:
    if name not in SCHEDULES:
        raise ValueError(f"There is no decay schedule {name!r}. Choose from: {', '.join(SCHEDULES)}.")


def path_credit(tree: Tree, decay: float, schedule: str = "exponential") -> list[float]:
    """Return each leaf's A_hier. A node counts among its own siblings, or a pair's scores would be divided by eps."""
    credit = {0: 0.0}
    for node in tree.nodes:
        scores = z_scores([tree.nodes[child].value for child in node.children], eps=1e-6)
        for child, score in zip(node.children, scores, strict=True):
            credit[child] = credit[node.id] + SCHEDULES[schedule](decay, node.depth + 1) * score
    return [credit[leaf.id] for leaf in tree.leaves]


def by_turn(credit: Credit, leaf: Node) -> list[float | None]:
    turns: list[float | None] = list(credit) if isinstance(credit, Iterable) else [credit] * leaf.depth
    if len(turns) != leaf.depth:
        raise ValueError(f"The estimator gave {len(turns)} advantages for an episode of {leaf.depth} turns.")
    return turns
