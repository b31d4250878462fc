"""One episode on its way from a node to a leaf, and what happens when it fails."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from infotree.agents.cuts import Cuts
from infotree.agents.loop import AgentLike, Episode, NoRewardError, Step, Turn
from infotree.agents.runner import Work
from infotree.envs.optional import warn_once
from infotree.errors import CallTimeoutError, ForkError, InfrastructureError
from infotree.search.candidates import Allowance, Candidates
from infotree.search.env import TreeSearchEnv
from infotree.search.nodes import Node, Origin
from infotree.search.snapshots import NodeState, SnapshotStore
from infotree.search.starts import Move
from infotree.search.tree import Tree

logger = logging.getLogger(__name__)

RETRIES = 2


class RolloutRules(NamedTuple):
    is_candidate: Callable[[int, Turn], bool]  # whether the state after a turn at some depth is worth a snapshot
    repeats_steps: bool  # if not, a rollout is tried again only if it failed before its first step
    cuts: Cuts | None
    allowance: Allowance
    forced: tuple[Move, ...]  # the turns to play in place of sampling, if any


@dataclass(eq=False)
class Rollout:
    """An episode that is sampled from `from_node`, in its `state`. It joins the tree only when it has ended.

    The environment is forked just before the first step, and a node's snapshot is taken just before the step after it.
    """

    tree: Tree
    from_node: Node
    state: NodeState
    snapshots: SnapshotStore
    seed: int
    origin: Origin | None
    rules: RolloutRules

    result: Literal["leaf", "dropped", "unforkable"] | None = None
    has_forked: bool = False
    turns: list[Turn] = field(default_factory=list)
    states: dict[int, NodeState] = field(default_factory=dict)  # of the candidates, by index in `turns`
    keys: dict[int, Hashable] = field(default_factory=dict)  # the environment's state keys, by index in `turns`
    _env: TreeSearchEnv | None = None  # None before the first step, and again once the episode has ended
    _is_forking: bool = False
    _candidates: Candidates = field(init=False)  # of the present attempt

    def play(self, agent: AgentLike) -> Work[None]:
        """Run the episode, with retries, and set `result`."""
        self.result = yield from self._play_with_retries(agent)
        self.states = self._candidates.states
        if self._candidates.is_short_of_memory:
            warn_once(
                "A rollout's snapshots have outgrown its share of snapshot_memory, so only a random sample of its "
                "nodes can be expanded. Raise snapshot_memory to keep more."
            )
        del self._candidates  # it holds a whole context
        self.snapshots.release(self.state)

    @property
    def has_env(self) -> bool:
        return self._env is not None

    def close_env(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            try:
                env.close()
            except InfrastructureError as error:  # the episode's result is sound
                logger.warning("%s: %s", type(error).__name__, error)

    def _play_with_retries(self, agent: AgentLike) -> Work[Literal["leaf", "dropped", "unforkable"]]:
        for _ in range(1 + RETRIES):
            try:
                yield from self._attempt(agent)
                return "leaf"
            except NoRewardError:
                yield from tidy_up(self._discard_attempt)
                break
            except InfrastructureError as error:  # any other exception is a bug, and ends the search
                record_error(self.tree, error)
                yield from tidy_up(self._discard_attempt)
                # The last request of a replayed program is checked by the first step.
                is_at_fork = self._is_forking or (isinstance(error, ForkError) and all(t.cut for t in self.turns))
                if is_at_fork and self.from_node is not self.tree.root:
                    return "unforkable"
                if self.has_forked and not self.rules.repeats_steps:
                    break
        return "dropped"

    def _attempt(self, agent: AgentLike) -> Work[None]:
        # A retry has the same seed, and so the same turns and luck. A fresh draw would favour paths around the failure.
        self.turns, self.keys, self._is_forking = [], {}, False
        self._candidates = Candidates(self.snapshots, self.state, self.seed, self.rules.allowance)
        temperature = (self.origin or Origin()).temperature
        episode = Episode(self._step, self.state.context.whole(), self.seed, temperature, self.rules.cuts)
        while not (turn := (yield from self._take_turn(agent, episode))).ending:
            self.turns.append(turn)
            can_fork = self.rules.repeats_steps or self._env is None
            if can_fork and self.rules.is_candidate(self.from_node.depth + len(self.turns), turn):
                self._candidates.offer(len(self.turns) - 1, episode.context)
        self.turns.append(turn)
        if self._env is None:
            self._save_candidates()
        else:  # it ran out of tokens
            yield self._save_and_close

    def _take_turn(self, agent: AgentLike, episode: Episode) -> Work[Turn]:
        if forced := self.rules.forced:
            if len(self.turns) == len(forced):
                raise NoRewardError  # the episode goes on, and there is nothing left to play
            episode.unplayed.append(forced[len(self.turns)].as_turn(episode.context))
        return (yield from agent.take_turn(episode))

    def _step(self, action: Any) -> Step:
        """Step the environment, on a worker thread. Snapshots and forks happen here, so that sampling goes on."""
        self._save_candidates()
        if self._env is None:
            self._is_forking = True
            self._env = self.state.snapshot.fork()
            self._is_forking, self.has_forked = False, True
            self._env.reseed(self.seed)
        step = Step(*self._env.step(action))
        # Record no key where the episode has terminated, or where a call was refused for passing the cap.
        if not (step.terminated or (step.truncated and step.info.get("tool_results"))):
            self.keys[len(self.turns)] = self._env.present_key()
        if step.terminated or step.truncated:
            self.close_env()
        return step

    def _save_and_close(self) -> None:
        self._save_candidates()
        self.close_env()

    def _discard_attempt(self) -> None:
        self._candidates.release()
        self.close_env()
        self.snapshots.close_unused()

    def _save_candidates(self) -> None:
        """Give the latest candidates a snapshot. Before the first step, they share that of the rollout's start."""
        try:
            self._candidates.save(lambda: self.state.snapshot if self._env is None else self._env.snapshot())
        except ForkError as error:  # the episode is sound, so it goes on; these nodes just cannot be expanded
            self.tree.errors.append(f"ForkError: {error}")


def tidy_up(close: Callable[[], None]) -> Work[None]:
    """Close things on a worker thread. If one of them is given up, `close` is called again for the rest."""
    while True:
        try:
            return (yield close)
        except InfrastructureError as error:
            logger.warning("%s: %s", type(error).__name__, error)
            if not isinstance(error, CallTimeoutError):
                return None


def record_error(tree: Tree, error: InfrastructureError) -> None:
    logger.warning("Task %s: %s: %s", tree.task_id, type(error).__name__, error)
    tree.errors.append(f"{type(error).__name__}: {error}")
