"""One growing tree: its snapshots and its rounds."""

import logging
import math
import random
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from infotree.agents.loop import Player, Turn
from infotree.agents.runner import Work
from infotree.envs.base import UnusableTaskError
from infotree.errors import InfrastructureError
from infotree.search.env import EnvSnapshot, TreeSearchEnv
from infotree.search.rollout import RETRIES, Rollout, Source, State, note
from infotree.search.strategy import Strategy
from infotree.search.tree import Node, Selection, Tree

logger = logging.getLogger(__name__)


class Growth:
    """Decides which rollouts a tree gets. The scheduler plays them, and calls `advance` after each."""

    def __init__(self, blank: EnvSnapshot, index: int, seed: int, strategy: Strategy, env_name: str) -> None:
        self._blank, self._index, self._strategy = blank, index, strategy
        self._random = random.Random(seed)
        self._reset_seed = self._random.getrandbits(32)
        self._root: Source | None = None
        self._states: dict[int, State] = {}  # the root and the candidates, by node id
        self._spent_sources: list[Source] = []  # of no more use, but not yet closed
        self.tree = Tree(task_id=f"#{index}", env=env_name)
        self.running: list[Rollout] = []

    def set_up(self, agent: Player) -> Work[None]:
        """Set the task up once and freeze it, so that a random set-up is the same for every branch."""
        for _ in range(1 + RETRIES):
            try:
                observation, info = yield self._freeze_root
            except UnusableTaskError as error:  # not among the tree's errors, which end a run if nothing else grew
                logger.warning("%s", error)
                self.tree.task_id = error.task_id
                break
            except InfrastructureError as error:
                note(self.tree, error)
                continue
            tree, context = self.tree, agent.start(observation, info)
            tree.task_id, tree.prompt, tree.prompt_ids = (
                str(info.get("task_id", tree.task_id)),
                observation,
                context.ids,
            )
            if context.tokens_left > 0:
                assert self._root is not None
                self._states[0] = State(self._root, context)
                return
            logger.warning(
                "Task %s is skipped: its %d tokens fill the model's context.", tree.task_id, len(context.ids)
            )
            break
        self.tree.dropped = self._strategy.budget.leaves

    def advance(self) -> list[Rollout]:
        """The rollouts to start now. If there are none and none is running, the tree is finished."""
        if any(rollout.result is None for rollout in self.running):
            self._release()
            return []
        # In the order of their start, however they finished, so that a seed always gives the same tree.
        for rollout in self.running:
            self._take_in(rollout)
        self.running = []
        budget = self._strategy.budget
        if self._spent() == 0:
            return self._start([(self.tree.root, budget.initial)])
        shares = budget.next_round(self._spent())
        return self._start(list(zip(self._select(len(shares)), shares, strict=False))) if shares else []

    def credit(self) -> None:
        if leaves := self.tree.leaves:
            for leaf, advantage in zip(leaves, self._strategy.estimator(self.tree), strict=True):
                leaf.advantage = _finite(advantage, "The estimator gave an advantage")

    @property
    def needs_sweep(self) -> bool:
        return bool(self._spent_sources)

    def sweep(self) -> None:
        """Close the snapshots that can no longer be chosen. Any thread may call this."""
        while True:
            try:
                source = self._spent_sources.pop()
            except IndexError:
                return
            source.close()

    def close(self) -> None:
        with ExitStack() as stack:  # closes the rest even if one fails or is interrupted
            for source in filter(None, [self._root, *(state.source for state in self._states.values())]):
                stack.callback(source.close)
            for rollout in self.running:
                stack.callback(rollout.close)
            self.sweep()

    def _freeze_root(self) -> tuple[str, dict[str, Any]]:
        env, observation, info = self._reset()
        self.tree.max_tool_calls = getattr(env.unwrapped, "max_tool_calls", self.tree.max_tool_calls)
        if self._strategy.budget.leaves == 1:
            self._root = _Unforked(env, lambda: self._reset()[0])
        else:
            with closing(env):
                self._root = env.snapshot()
        return observation, info

    def _reset(self) -> tuple[TreeSearchEnv, str, dict[str, Any]]:
        with ExitStack() as undo:
            env = undo.enter_context(closing(self._blank.fork()))
            observation, info = env.reset(seed=self._reset_seed, options={"index": self._index})
            undo.pop_all()
        return env, observation, info

    def _take_in(self, rollout: Rollout) -> None:
        if rollout.result == "leaf":
            nodes = self.tree.add_rollout(rollout.start, rollout.turns)
            self._states |= {nodes[place].id: state for place, state in rollout.states.items()}
            rollout.states = {}
        elif rollout.result == "dropped":
            self.tree.dropped += 1
        elif state := self._states.pop(rollout.start.id, None):  # its share goes to another node in the next round
            self._spent_sources.append(state.source)

    def _release(self) -> None:
        """Once the last round is under way, only a retry needs a snapshot."""
        is_last = self._spent() + len(self.running) >= self._strategy.budget.leaves
        if is_last and all(rollout.has_forked or rollout.result == "leaf" for rollout in self.running):
            needed = {0, *(rollout.start.id for rollout in self.running)}
            self._spent_sources += [self._states.pop(node).source for node in set(self._states) - needed]

    def _select(self, count: int) -> list[Node]:
        candidates = [self.tree.nodes[node] for node in self._states if node != 0]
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

    def _start(self, shares: list[tuple[Node, int]]) -> list[Rollout]:
        budget = self._strategy.budget
        more_to_come = bool(budget.next_round(self._spent() + sum(count for _, count in shares)))

        def keeps(depth: int, turn: Turn) -> bool:
            # A turn that leaves no tokens has ended its episode, so every inner node has some.
            return more_to_come and depth <= budget.max_depth and turn.tool_calls < self.tree.max_tool_calls

        self.running = [
            Rollout(self.tree, node, self._states[node.id], self._random.getrandbits(63), keeps)
            for node, count in shares
            for _ in range(count)
        ]
        return self.running

    def _spent(self) -> int:
        return self.tree.root.visits + self.tree.dropped


class _Unforked:
    """The root of a single episode, which needs no snapshot. A retry sets the task up again."""

    def __init__(self, env: TreeSearchEnv, again: Callable[[], TreeSearchEnv]) -> None:
        self._envs, self._again = [env], again

    def fork(self) -> TreeSearchEnv:
        return self._envs.pop() if self._envs else self._again()

    def close(self) -> None:
        while self._envs:
            self._envs.pop().close()


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{what} of {value}. It must be a finite number.")
    return float(value)
