"""The parts of a rollout tree."""

from dataclasses import dataclass, field

from infotree.agents.loop import Turn


@dataclass(frozen=True)
class Origin:
    """How a rollout from the root differs from a plain one."""

    rescue: str = ""  # if it is one, who picked its tree: "allocator" or "lot"
    temperature: float | None = None  # in place of the agent's
    hint: str = ""  # text that follows the task
    prompt_ids: tuple[int, ...] = ()  # with that text, in place of the tree's
    group: int = 0  # for an estimator that splits a tree

    def added_to(self, prompt: str) -> str:
        return f"{prompt}\n\n{self.hint}"


@dataclass
class Node:
    """The state after one turn and its tool results. The root is the prompt, and its turn is empty.

    Attributes:
        id: Its index in `Tree.nodes`. A parent comes before its children.
        parent: The id of its parent, or None for the root.
        depth: Its distance from the root.
        turn: The turn that led to it.
        children: The ids of its children.
        visits: The number of leaves at or below it (N).
        total: The sum of those leaves' rewards.
        advantage: For a leaf, the advantage of every sampled token on its path. None leaves it out of the loss.
        turn_advantages: For a leaf whose turns have different advantages, one for each turn; `advantage` is then their
            mean. None marks a turn that this leaf does not train.
        origin: For a child of the root, how its rollout was started, such as by a rescue.
        key: Its `state_key`, as a number. Within a tree, equal keys have the same number.
        round: For a leaf, the round in which its rollout began: 0 for the first. No rollout depends on its own round.
        luck: On the node of a rollout's first step, the seed that `TreeSearchEnv.reseed` got just before that step.
    """

    id: int
    parent: int | None
    depth: int
    turn: Turn
    children: list[int] = field(default_factory=list)
    visits: int = 0
    total: float = 0.0
    advantage: float | None = None
    turn_advantages: tuple[float | None, ...] = ()
    origin: Origin | None = None
    key: int | None = None
    round: int = 0
    luck: int | None = field(default=None, compare=False)

    @property
    def value(self) -> float:
        """Q: the mean reward of the leaves at or below it."""
        return self.total / self.visits if self.visits else 0.0

    @property
    def is_leaf(self) -> bool:
        """Whether the episode ended here."""
        return self.turn.ending is not None


@dataclass(frozen=True)
class FirstTurn:
    """A whole turn that was played before a tree's root. Of its tokens, it keeps only the `ids` that it wrote."""

    turn: Turn
    luck: int | None = None  # as a node's


@dataclass(frozen=True)
class Selection:
    """One round of the search: the best candidates' scores, term by term, and the nodes that were expanded."""

    scores: dict[int, dict[str, float]]
    chosen: list[int]
    stale: int = 0  # the expansions that were still running; above 0, the expansions are speculative


@dataclass(frozen=True)
class RolledBack:
    """A speculative expansion of the node `start` that was not kept. Its rollouts are not trained."""

    start: int
    rollouts: list[list[Turn]]
