"""Plays a saved episode again in a live environment, so that rollouts can start after any of its turns."""

import json
import random
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from infotree.agents.loop import Agent, AgentLike, Context, Episode, Turn
from infotree.agents.runner import Work
from infotree.agents.transcripts import read_text
from infotree.envs.calls import ToolCall
from infotree.search.contexts import SavedContext
from infotree.search.env import EnvSnapshot, TreeSearchEnv
from infotree.search.nodes import Node
from infotree.search.rollout import tidy_up
from infotree.search.roots import Root
from infotree.search.snapshots import NodeState, SnapshotStore
from infotree.search.starts import Move, Start
from infotree.search.tree import Tree


class ReplayError(Exception):
    """The saved episode cannot be played again."""


class Saved(NamedTuple):
    """A whole turn as it was played, and the seed that the environment got just before it."""

    turn: Turn
    luck: int | None


def saved_turns(tree: Tree, leaf: Node) -> list[Saved]:
    """Return the turns from a tree's root to a leaf, each with its segments joined."""
    return [
        Saved(
            replace(
                nodes[-1].turn,
                text="".join(node.turn.text for node in nodes),
                ids=tuple(token for node in nodes for token in node.turn.ids),
            ),
            nodes[-1].luck,
        )
        for nodes in tree.turns(leaf)
    ]


class Replay:
    """The live states of one saved episode. A state is made when it is first asked for, from the nearest before it.

    Attributes:
        turns: The episode's turns below the tree's root.
        notes: Where the replay differs from what was saved, if it went on all the same.
    """

    def __init__(self, tree: Tree, leaf: Node, tasks: Any, blank: EnvSnapshot, agent: AgentLike) -> None:
        self.turns, self.snapshots, self.notes = saved_turns(tree, leaf), SnapshotStore(), list[str]()
        self._saved, self._tasks, self._blank, self._agent = tree, tasks, blank, agent
        self._states: dict[int, NodeState] = {}
        self._root: Root | None = None
        self._env: TreeSearchEnv | None = None
        self._has_differed = False

    def set_up(self) -> Work[None]:
        """Reset the task, and check that the saved turns still lead to a loss."""
        saved, found = self._saved, Tree(self._saved.task_id)
        reset_seed = random.Random(saved.seed).getrandbits(32) if saved.reset_seed is None else saved.reset_seed
        index = self._task_index()
        self._root = Root(
            found, Start(saved.env, index, index, saved.seed, reset_seed), self._blank, self._agent, False
        )
        if (context := (yield from self._root.set_up())) is None:
            raise ReplayError(f"The task could not be set up. {' '.join(found.errors[-1:])}".strip())
        if found.prompt != saved.prompt:
            raise ReplayError(f"The task's prompt has changed: {_difference(found.prompt, saved.prompt)}.")
        if saved.task_index is not None and (found.messages, found.tools) != (saved.messages, saved.tools):
            self.notes.append("The rollouts had another system prompt, or other tools, than the episode.")
        state = self.snapshots.keep(self._root, SavedContext(context))
        if saved.first_turns:
            first = [Saved(each.turn, each.luck) for each in saved.first_turns]
            state = yield from self._frozen((yield from self._play(state, first, -len(first))))
        self._states[0] = state
        # A turn that ran out of tokens was cut off, and would be a different one if it were played.
        yield from self._play(state, self.turns[: -1 if self.turns[-1].turn.ending == "token_limit" else None], 0)
        yield from tidy_up(self._close_env)

    def state(self, turn: int) -> Work[NodeState]:
        """Return the state after this many turns. The caller releases it."""
        if turn not in self._states:
            start = max(each for each in self._states if each < turn)
            context = yield from self._play(self._states[start], self.turns[start:turn], start)
            self._states[turn] = yield from self._frozen(context)
        return self.snapshots.keep(self._states[turn].snapshot, self._states[turn].context)

    def close(self) -> None:
        try:
            self._close_env()
        finally:
            self.snapshots.close_unused(everything=True)
            if self._root:
                self._root.close()

    def _task_index(self) -> int:
        task_id, index = self._saved.task_id, self._saved.task_index
        if index is not None and index < len(self._tasks) and task_id in (self._tasks[index].id, f"#{index}"):
            return index
        for index, task in enumerate(self._tasks):
            if task.id == task_id:
                return index
        raise ReplayError(f"The environment has no task {task_id!r}. Is its data that of the run?")

    def _play(self, state: NodeState, turns: list[Saved], before: int) -> Work[Context]:
        """Play turns in a fork of a state that is `before` turns below the root, and leave the fork open."""
        self._env = env = yield state.snapshot.fork
        episode = Episode(env.step, state.context.whole(), self._saved.seed + before)
        for number, (saved, luck) in enumerate(turns, start=before + 1):
            if luck is not None:
                yield partial(env.reseed, luck)
            episode.unplayed.append(self._as_written(saved, episode.context))
            self._compare(number, (yield from self._agent.take_turn(episode)), saved)
        return episode.context

    def _as_written(self, saved: Turn, context: Context) -> Turn:
        """Return a turn to play. If another tokenizer or a server wrote it, it is put in this model's own format."""
        if not isinstance(self._agent, Agent):
            return replace(saved, served_tokens=saved.served_tokens or len(saved.ids))
        chat, ids = self._agent.chat, saved.ids
        if not (ids and chat.text(ids) == saved.text):
            said = saved.said or read_text(saved.text)
            ids = chat._turn_ids(said.content, [ToolCall(call.name, json.loads(call.arguments)) for call in said.calls])
        return Move(chat.text(ids), ids).as_turn(context)

    def _compare(self, number: int, played: Turn, saved: Turn) -> None:
        where = f"turn {number}" if number > 0 else "a turn before the tree's root"
        if played.ending and played.is_win:
            raise ReplayError(f"The replay wins at {where}, so the environment or its luck is not that of the run.")
        if played.ending and not saved.ending:
            cause = "runs out of tokens" if played.ending == "token_limit" else "ends"
            raise ReplayError(f"The replay {cause} at {where}, where the saved episode goes on.")
        if saved.ending and not played.ending:
            raise ReplayError(f"The replay goes on after {where}, where the saved episode ends.")
        if played.observation != saved.observation and not (saved.ending or self._has_differed):
            # Real tools print times and addresses, so this alone is no reason to give up.
            self._has_differed = True
            self.notes.append(f"The replay differs at {where}: {_difference(played.observation, saved.observation)}.")

    def _frozen(self, context: Context) -> Work[NodeState]:
        assert self._env is not None
        state = self.snapshots.keep((yield self._env.snapshot), SavedContext(context))
        yield from tidy_up(self._close_env)
        return state

    def _close_env(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()


def _difference(found: str, saved: str) -> str:
    pairs = enumerate(zip(found, saved, strict=False))
    first = next((place for place, (one, other) in pairs if one != other), min(len(found), len(saved)))
    shown = slice(max(first - 20, 0), first + 40)
    return f"it has {found[shown]!r}, not {saved[shown]!r}"
