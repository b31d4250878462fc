"""The root of a tree: a start that is set up once and frozen, so that a random set-up is the same for every branch."""

import logging
from collections.abc import Hashable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

from gymnasium.utils.env_checker import data_equivalence

from infotree.agents.image_spans import Rewrite
from infotree.agents.loop import AgentLike, Context, Episode, NoRewardError, Turn
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt
from infotree.envs import optional
from infotree.envs.copying.pieces import Footprint
from infotree.envs.programs.env import ProgramEnv
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import ForkError, InfrastructureError, SandboxLostError
from infotree.executors import waiting
from infotree.search.env import EnvSnapshot, TreeSearchEnv
from infotree.search.nodes import FirstTurn, Origin
from infotree.search.rollout import RETRIES, record_error, tidy_up
from infotree.search.starts import Start, Trace, state_name
from infotree.search.tree import Tree

logger = logging.getLogger(__name__)


@runtime_checkable
class LimitsCalls(Protocol):
    max_tool_calls: int


class Root:
    """Sets a start up and forks it. With `single`, it serves one episode without a snapshot, and resets to retry."""

    def __init__(self, tree: Tree, start: Start, blank: EnvSnapshot, agent: AgentLike, single: bool) -> None:
        self._tree, self._start, self._blank, self._agent = tree, start, blank, agent
        self._single = single and not (start.turns or start.is_traced)
        self._played: list[Turn] = []  # the start's turns, with the environment's replies
        self._info: dict[str, Any] = {}  # from the environment's `reset`
        self._snapshot: EnvSnapshot | None = None
        self._lost: list[EnvSnapshot] = []  # replaced, but kept open for the threads that are about to fork them
        self._replacing = waiting.Lock()
        self._live: list[TreeSearchEnv] = []  # environments that no rollout has taken over
        self.key: Hashable | None = None  # the root's `state_key`
        self.repeats_steps = True  # whether a step may be run twice, which `fork_by = "root"` forbids
        self.converses = False  # whether a turn without a call may be answered, so that an episode outlasts its calls

    def set_up(self) -> Work[Context | None]:
        """Fill in the tree's prompt, and return the agent's context there, or None if the task cannot be played."""
        tree = self._tree
        for _ in range(1 + RETRIES):
            try:
                tree.prompt, self._info = yield self._reset_and_freeze
                tree.task_id = str(self._info.get("task_id", tree.task_id))
                context = yield from self._play_first_turns(self._agent.start(tree.prompt, self._info))
            except UnusableTaskError as error:  # not among the tree's errors, which end a run if nothing else grew
                logger.warning("%s", error)
                tree.task_id = error.task_id
                break
            except NoRewardError:  # its first turns ended the episode
                break
            except InfrastructureError as error:
                record_error(tree, error)
                yield from tidy_up(self.close)
                continue
            if context is None:
                break
            tree.prompt_ids, tree.pictures, tree.history_turns = context.ids, context.pictures, context.history_turns
            self._record_opening(context)
            if context.tokens_left > 0:
                return context
            logger.warning(
                "Task %s is skipped: its %d tokens fill the model's context.", tree.task_id, len(context.ids)
            )
            break
        return None

    def with_hint(self, origin: Origin, plain: Context) -> tuple[Origin, Context]:
        """Return the origin and context of a rollout that gets a hint. A hint that leaves no room is left out."""
        context = self._agent.start(origin.added_to(self._tree.prompt), self._info).after_all(self._played)
        if context is None or context.tokens_left <= 0:
            return replace(origin, hint=""), plain
        context = context.as_restart() if self._start.is_restart else context
        rewrite = Rewrite(0, len(plain.ids), context.ids, context.pictures)
        return replace(origin, prompt_ids=context.ids), replace(context, rewrite=rewrite)

    def fork(self) -> TreeSearchEnv:
        if (env := self._take_live()) is not None:
            return env
        if (snapshot := self._snapshot) is not None:
            try:
                return snapshot.fork()
            except SandboxLostError:
                if self._start.turns:
                    raise
            return self._replace(snapshot).fork()
        env, *_ = self._reset()
        return env

    def close(self) -> None:
        for snapshot in filter(None, (*self._lost, self._snapshot)):
            snapshot.close()
        while (env := self._take_live()) is not None:
            env.close()

    def _record_opening(self, context: Context) -> None:
        tree, opening = self._tree, context.opening or Prompt.of((), context.tools)
        is_plain = opening.messages == ({"role": "user", "content": tree.prompt},)
        tree.messages, tree.tools = () if is_plain else opening.messages, opening.tools
        tree.first_turns = [
            FirstTurn(
                replace(turn, logprobs=(), entropies=(), observation_ids=(), pictures=(), rewrite=None), move.luck
            )
            for turn, move in zip(self._played, self._start.turns, strict=True)
        ]

    def _take_live(self) -> TreeSearchEnv | None:
        with suppress(IndexError):  # several threads may ask at once
            return self._live.pop()
        return None

    def _replace(self, lost: EnvSnapshot) -> EnvSnapshot:
        """Set the start up again, unless another thread has done so, and return the new snapshot."""
        with self._replacing:
            if self._snapshot is lost:
                env, observation, info = self._reset()
                with closing(env):
                    found, wanted = (observation, info, env.present_key()), (self._tree.prompt, self._info, self.key)
                    if not data_equivalence(found, wanted, exact=True):  # its rewards would belong to another prompt
                        raise ForkError("The tree's root was lost, and setting it up again gave a different start.")
                    self._snapshot = env.snapshot()
                self._lost.append(lost)
            assert self._snapshot is not None
            return self._snapshot

    def _footprint(self) -> Footprint:
        return Footprint() if self._snapshot is None else self._snapshot._footprint()

    def _play_first_turns(self, context: Context) -> Work[Context | None]:
        """Move the root to the end of the start's turns, or return None if they no longer lead to the same states."""
        if (self._start.turns or self._start.forced) and not self.repeats_steps:
            raise ValueError('With fork_by = "root", steps are never repeated, so kept turns cannot be played.')
        if self._start.is_traced and self.repeats_steps:
            self._tree._trace = Trace(state_name(self.key, self._tree.prompt))
        if not self._start.turns:
            return context.as_restart() if self._start.is_restart else context
        self._live.append(env := (yield self.fork))
        episode, state = Episode(env.step, context, self._start.seed), state_name(self.key, self._tree.prompt)
        self._played = []
        for move in self._start.turns:
            if move.luck is not None:
                yield partial(env.reseed, move.luck)
            episode.unplayed.append(move.as_turn(episode.context))
            self._played.append(turn := (yield from self._agent.take_turn(episode)))
            if turn.ending:
                return None
            state = state_name((yield env.present_key), state, move.ids, turn.observation)
            if state != move.state:
                return None
        yield lambda: self._freeze(self._live.pop())
        self._tree.root.turn = episode.context.new_turn()
        return episode.context.as_restart()

    def _reset_and_freeze(self) -> tuple[str, dict[str, Any]]:
        env, observation, info = self._reset()
        if isinstance(env.unwrapped, LimitsCalls):
            self._tree.max_tool_calls = env.unwrapped.max_tool_calls
        self.repeats_steps = env.fork_by != "root"
        self.converses = not info.get("tools") or optional.method(env.unwrapped, "user_reply") is not None
        if self._single:
            self._live.append(env)
        else:
            self._freeze(env)
        return observation, info

    def _freeze(self, env: TreeSearchEnv) -> None:
        with ExitStack() as stack:
            stack.callback(env.close)
            self.close()
            self.key, self._snapshot = env.present_key(), env.snapshot()
            if isinstance(env.unwrapped, ProgramEnv):  # a rollout takes this run over, so none is started in vain
                self._live.append(env)
                stack.pop_all()

    def _reset(self) -> tuple[TreeSearchEnv, str, dict[str, Any]]:
        with ExitStack() as undo:
            env = undo.enter_context(closing(self._blank.fork()))
            if self._single:
                env.keep_on_one_thread()
            observation, info = env.reset(seed=self._start.reset_seed, options={"index": self._start.task})
            undo.pop_all()
        return env, observation, info
