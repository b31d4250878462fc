"""One growing tree: its snapshots, its rounds, and what happens to a rollout that fails."""

import logging
import math
import random
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

from infotree.agents.loop import Context, Episode, Turn
from infotree.envs.base import UnusableTaskError
from infotree.errors import ForkError, InfrastructureError
from infotree.search.env import EnvSnapshot, TreeSearchEnv
from infotree.search.strategy import Strategy
from infotree.search.tree import Node, Selection, Tree

logger = logging.getLogger(__name__)

RETRIES = 2


@dataclass(frozen=True)
class State:
    """All that it takes to go on from a node."""

    snapshot: EnvSnapshot
    context: Context


@dataclass(eq=False)
class Rollout:
    """An episode on its way from `start` to a leaf. It joins the tree only when it is whole."""

    growth: "Growth"
    start: Node
    seed: int
    may_be_expanded: bool  # false in a tree's last round, where a snapshot would be wasted
    attempt: int = 0
    episode: Episode | None = None
    turns: list[Turn] = field(default_factory=list)
    states: dict[int, State] = field(default_factory=dict)  # by place in `turns`

    def prepare(self) -> None:
        """Get ready for the next turn: fork the start, or snapshot the last turn if it can become a candidate."""
        if self.episode is None:
            state = self.growth.states[self.start.id]
            self.episode = Episode(state.snapshot.fork(), state.context, self.seed)
        elif self.may_be_expanded and self.growth.is_candidate(self.start.depth + len(self.turns), self.turns[-1]):
            assert isinstance(self.episode.env, TreeSearchEnv)
            try:
                self.states[len(self.turns) - 1] = State(self.episode.env.snapshot(), self.episode.context)
            except ForkError as error:  # the episode is sound, so it goes on; this node is just no candidate
                self.growth.tree.errors.append(f"ForkError: {error}")

    def close(self) -> None:
        with ExitStack() as stack:  # closes the rest even if one fails or is interrupted
            if self.episode is not None:
                stack.callback(self.episode.env.close)
            for state in self.states.values():
                stack.callback(state.snapshot.close)


class Growth:
    """Decides which rollouts a tree gets. The scheduler runs them and reports back."""

    def __init__(self, blank: EnvSnapshot, index: int, seed: int, strategy: Strategy) -> None:
        self._blank, self._index, self._strategy = blank, index, strategy
        self._random = random.Random(seed)
        self._reset_seed = self._random.getrandbits(32)
        self._root: EnvSnapshot | None = None
        self.tree = Tree(task_id=f"#{index}")
        self.states: dict[int, State] = {}  # the root and the candidates, by node id
        self.running: list[Rollout] = []
        self._retired: list[Rollout] = []  # over, but not yet closed

    def reset(self) -> tuple[str, dict[str, Any]] | None:
        """Set the task up once and freeze it, so that a random set-up is the same for every branch."""
        for _ in range(1 + RETRIES):
            try:
                with closing(self._blank.fork()) as env:
                    observation, info = env.reset(seed=self._reset_seed, options={"index": self._index})
                    self._root = env.snapshot()
                    self.tree.max_tool_calls = getattr(env.unwrapped, "max_tool_calls", self.tree.max_tool_calls)
                    return observation, info
            except UnusableTaskError as error:  # not among the tree's errors, which end a run if nothing else grew
                logger.warning("%s", error)
                self.tree.task_id = error.task_id
                break
            except InfrastructureError as error:
                self._note(error)
        self.tree.dropped = self._strategy.budget.leaves
        return None

    def begin(self, prompt: str, task_id: str, context: Context) -> None:
        assert self._root is not None
        self.tree.task_id, self.tree.prompt, self.tree.prompt_ids = task_id, prompt, context.ids
        self.states[0] = State(self._root, context)
        if context.tokens_left > 0:
            self._start([(self.tree.root, self._strategy.budget.initial)])
        else:
            logger.warning("Task %s is skipped: its %d tokens fill the model's context.", task_id, len(context.ids))
            self.tree.dropped = self._strategy.budget.leaves

    def is_candidate(self, depth: int, turn: Turn) -> bool:
        # A turn that leaves no tokens has ended its episode, so every inner node has some.
        return depth <= self._strategy.budget.max_depth and turn.tool_calls < self.tree.max_tool_calls

    def finish(self, rollout: Rollout) -> None:
        nodes = self.tree.add_rollout(rollout.start, rollout.turns)
        self.states |= {nodes[place].id: state for place, state in rollout.states.items()}
        rollout.states = {}
        self._retire(rollout)

    def fail(self, rollout: Rollout, error: InfrastructureError) -> None:
        self._note(error)
        unforkable = rollout.episode is None and rollout.start is not self.tree.root
        if unforkable or rollout.start.id not in self.states:
            # The node is given up. Its share of the budget goes to another in the next round.
            if state := self.states.pop(rollout.start.id, None):
                state.snapshot.close()
        elif rollout.attempt < RETRIES:
            # The same seed asks for the same turns again. A fresh draw would favour paths around the failing part.
            self.running.append(
                Rollout(self, rollout.start, rollout.seed, rollout.may_be_expanded, rollout.attempt + 1)
            )
        else:
            self.tree.dropped += 1
        self._retire(rollout)

    def advance(self) -> bool:
        """Start the next round if the last one is over. Returns False when the tree is finished."""
        if not self.running and (shares := self._strategy.budget.next_round(self._spent())):
            nodes = self._select(len(shares))
            self._start(list(zip(nodes, shares, strict=False)))
        return bool(self.running)

    def credit(self) -> None:
        if leaves := self.tree.leaves:
            for leaf, advantage in zip(leaves, self._strategy.estimator(self.tree), strict=True):
                leaf.advantage = _finite(advantage, "The estimator gave an advantage")

    def sweep(self) -> None:
        """Close the rollouts that are over. Any thread may call this."""
        while True:
            try:
                rollout = self._retired.pop()
            except IndexError:
                return
            rollout.close()

    def close(self) -> None:
        with ExitStack() as stack:
            if self._root is not None:
                stack.callback(self._root.close)
            for state in self.states.values():
                stack.callback(state.snapshot.close)
            for rollout in self.running:
                stack.callback(rollout.close)
            self.sweep()

    def _select(self, count: int) -> list[Node]:
        candidates = [self.tree.nodes[node] for node in self.states if node != 0]
        if not candidates:
            self.tree.selections.append(Selection({}, [0]))
            return [self.tree.root]
        terms = self._strategy.selector(self.tree, candidates)
        scores = {
            node.id: {name: _finite(term, f"The selector gave a term {name!r}") for name, term in score.items()}
            for node, score in zip(candidates, terms, strict=True)
        }
        self._random.shuffle(candidates)  # breaks ties, as the sort is stable
        best = sorted(candidates, key=lambda node: -round(sum(scores[node.id].values()), 12))[:count]
        self.tree.selections.append(Selection(scores, [node.id for node in best]))
        return best

    def _start(self, shares: list[tuple[Node, int]]) -> None:
        more_to_come = bool(self._strategy.budget.next_round(self._spent() + sum(count for _, count in shares)))
        for node, count in shares:
            self.running += [Rollout(self, node, self._random.getrandbits(63), more_to_come) for _ in range(count)]

    def _spent(self) -> int:
        return self.tree.root.visits + self.tree.dropped

    def _retire(self, rollout: Rollout) -> None:
        self._retired.append(rollout)
        self.running.remove(rollout)

    def _note(self, error: InfrastructureError) -> None:
        logger.warning("Task %s: %s: %s", self.tree.task_id, type(error).__name__, error)
        self.tree.errors.append(f"{type(error).__name__}: {error}")


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{what} of {value}. It must be a finite number.")
    return float(value)
