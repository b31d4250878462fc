"""One growing tree: its snapshots and its rounds."""

import logging
import math
import random
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from infotree.agents.loop import Player, Turn
from infotree.agents.runner import Work
from infotree.envs.base import UnusableTaskError
from infotree.errors import InfrastructureError
from infotree.search.env import EnvSnapshot, TreeSearchEnv
from infotree.search.rollout import RETRIES, Rollout, Source, State, note
from infotree.search.strategy import Strategy
from infotree.search.tree import Node, RolledBack, Selection, Tree

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Expansion:
    """Rollouts that join their tree in one back-up. `stale` counts the back-ups that their node's score lacked."""

    rollouts: list[Rollout]
    stale: int = 0

    @property
    def is_done(self) -> bool:
        return all(rollout.result for rollout in self.rollouts)


class Growth:
    """Decides which rollouts a tree gets. The scheduler plays them, and calls `advance` after each."""

    def __init__(self, blank: EnvSnapshot, index: int, seed: int, strategy: Strategy, env_name: str) -> None:
        self._blank, self._index, self._strategy = blank, index, strategy
        self._random = random.Random(seed)
        self._reset_seed = self._random.getrandbits(32)
        self._root: Source | None = None
        self._states: dict[int, State] = {}  # the root and the candidates, by node id
        self._spent_sources: list[Source] = []  # of no more use, but not yet closed
        self._under_way: list[_Expansion] = []
        self.tree = Tree(task_id=f"#{index}", env=env_name)

    @property
    def running(self) -> list[Rollout]:
        return [rollout for expansion in self._under_way for rollout in expansion.rollouts]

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
        budget, started = self._strategy.budget, []
        stale = budget.max_staleness if budget.max_rollbacks else 0
        if sum(not expansion.is_done for expansion in self._under_way) <= stale:
            # In the order of their start, however they finished, so that a seed gives the same sequential tree.
            for expansion in [expansion for expansion in self._under_way if expansion.is_done]:
                self._settle(expansion)
                self._under_way.remove(expansion)
            while len(self._under_way) <= stale and (expansions := self._next_round()):
                self._under_way += expansions
                started += [rollout for expansion in expansions for rollout in expansion.rollouts]
        self._release()
        return started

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

    def _settle(self, expansion: _Expansion) -> None:
        start = expansion.rollouts[0].start
        if not expansion.stale or self._still_ranks(start):
            for rollout in expansion.rollouts:
                self._take_in(rollout)
            return
        self.tree.rolled_back.append(RolledBack(start.id, [rollout.turns for rollout in expansion.rollouts]))
        for rollout in expansion.rollouts:
            self._spent_sources += [rollout.states.pop(place).source for place in list(rollout.states)]

    def _still_ranks(self, node: Node) -> bool:
        """The expansion's own leaves are not in the tree yet, so keeping it does not depend on their rewards."""
        budget = self._strategy.budget
        totals = {candidate: _total(terms) for candidate, terms in self._scores().items()}
        ahead = sum(total > totals[node.id] for total in totals.values())
        return ahead < max(budget.rollouts_per_node, budget.nodes_per_round)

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
        may_roll_back = any(expansion.stale for expansion in self._under_way)
        if (
            is_last
            and not may_roll_back
            and all(rollout.has_forked or rollout.result == "leaf" for rollout in self.running)
        ):
            needed = {0, *(rollout.start.id for rollout in self.running)}
            self._spent_sources += [self._states.pop(node).source for node in set(self._states) - needed]

    def _next_round(self) -> list[_Expansion]:
        budget, stale = self._strategy.budget, len(self._under_way)
        given = self._spent() + len(self.running)
        if given == 0:
            return [_Expansion([rollout]) for rollout in self._start(self.tree.root, budget.initial, budget.initial)]
        shares = budget.next_round(given)
        if stale:  # only as many as could all be rolled back
            at_risk = len(self.tree.rolled_back) + sum(expansion.stale > 0 for expansion in self._under_way)
            shares = shares[: budget.max_rollbacks - at_risk]
        nodes = self._select(len(shares), stale) if shares else []
        given += sum(shares[: len(nodes)])
        return [_Expansion(self._start(node, n, given), stale) for node, n in zip(nodes, shares, strict=False)]

    def _scores(self) -> dict[int, dict[str, float]]:
        candidates = [self.tree.nodes[node] for node in self._states if node != 0]
        terms = self._strategy.selector(self.tree, candidates) if candidates else []
        return {
            node.id: {name: _finite(term, f"The selector gave a term {name!r}") for name, term in score.items()}
            for node, score in zip(candidates, terms, strict=True)
        }

    def _select(self, count: int, stale: int) -> list[Node]:
        scores = self._scores()
        busy = {rollout.start.id for rollout in self.running}  # their scores are the ones about to change
        free = [node for node in scores if node not in busy]
        if stale and not free:
            return []
        self._random.shuffle(free)  # breaks ties, as the sort is stable
        best = sorted(free, key=lambda node: -_total(scores[node]))[:count] or [0]
        self.tree.selections.append(Selection(scores, best, stale))
        return [self.tree.nodes[node] for node in best]

    def _start(self, node: Node, count: int, given: int) -> list[Rollout]:
        """`given` is how much of the budget is gone with this round."""
        budget = self._strategy.budget

        def keeps(depth: int, turn: Turn) -> bool:
            # A turn that leaves no tokens has ended its episode, so every inner node has some.
            return given < budget.leaves and depth <= budget.max_depth and turn.tool_calls < self.tree.max_tool_calls

        state = self._states[node.id]
        return [Rollout(self.tree, node, state, self._random.getrandbits(63), keeps) for _ in range(count)]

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


def _total(terms: dict[str, float]) -> float:
    return round(sum(terms.values()), 12)


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{what} of {value}. It must be a finite number.")
    return float(value)
