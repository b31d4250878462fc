"""`TreeSearchEnv`: snapshots and forks of an environment, with its wrappers and its sandbox."""

import copy
import hashlib
import itertools
import random
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import gymnasium
from gymnasium.utils.env_checker import data_equivalence

from infotree.agents.loop import Step
from infotree.agents.observations import UNREAD_CHARACTERS
from infotree.envs import optional, pictures
from infotree.envs.base import ToolEnv
from infotree.envs.copying import luck
from infotree.envs.copying.keys import key_function
from infotree.envs.copying.pieces import Footprint
from infotree.envs.copying.randomness import guard_for
from infotree.envs.copying.state import FrozenState, layers_of
from infotree.envs.copying.ways import EnvFactory, way_to_fork
from infotree.envs.programs.calls import ModelCall
from infotree.envs.task_env import TaskEnv
from infotree.errors import ForkError
from infotree.executors import waiting
from infotree.executors.base import Resource


class _Stepped(NamedTuple):
    action: Any
    results: tuple[Any, ...]


class _Played(NamedTuple):
    """The record of an episode, for a replay: its reset's arguments and observation, and what has happened since."""

    reset: dict[str, Any]
    opening: Any
    steps: int = 0
    events: tuple[Any, ...] = ()  # the earlier events and the latest, so that snapshots share what they have in common

    def then(self, event: _Stepped | int) -> "_Played":
        """Return the record after one more step, or after a reseeding with this seed."""
        return self._replace(events=(self.events, event))

    def in_order(self) -> list[_Stepped | int]:
        backwards, events = [], self.events
        while events:
            events, latest = events
            backwards.append(latest)
        return backwards[::-1]


class EnvSnapshot(Resource):
    """A frozen environment. It outlives its source and its forks, and is freed when closed or collected."""

    def __init__(self, env: "TreeSearchEnv", played: _Played | None) -> None:
        self._way, self._factory, self._played = env.fork_by, env._factory, played
        self._classes = [type(layer) for layer in layers_of(env)]
        self._task, self._limit = env._task_name, env._limit
        self._state = None if env._factory else env._call("a snapshot", lambda: FrozenState(layers_of(env)))
        self._is_closed = False

    def fork(self) -> "TreeSearchEnv":
        """Start an independent environment from this state. Any thread may call this, any number of times.

        Raises:
            ForkError: A replay did not give what was recorded.
        """
        self._check_open()
        if self._state is None:
            return self._replay()
        fork, transactions = waiting.watched(f"a fork{self._task}", self._state.thaw, self._limit)
        fork._is_fork, fork._live = True, _Live(transactions)
        return fork

    def close(self) -> None:
        was_closed, self._is_closed = self._is_closed, True
        if self._state is not None and not was_closed:
            later = partial(waiting.in_background, self._state.close)
            waiting.watched(f"closing a snapshot{self._task}", self._state.close, self._limit, later)

    def _footprint(self) -> Footprint:
        return Footprint() if self._state is None else self._state.footprint()

    def _check_open(self) -> None:
        if self._is_closed:
            raise ValueError("This snapshot is closed.")

    def _replay(self) -> "TreeSearchEnv":
        assert self._factory is not None
        fork, live = object.__new__(TreeSearchEnv), _Live(thread=waiting.Workers(1, "infotree-episode"))
        assert live.thread is not None
        make = partial(waiting.watched, f"a fork{self._task}", self._factory.make, self._limit)
        fork._wrap(live.thread.submit(make).result(), self._way, self._factory, live)
        fork._is_unplayed_copy = True
        with ExitStack() as undo:
            undo.callback(fork.close)
            if self._played is not None:
                _compare("its first observation", self._played.opening, _seen(*fork.reset(**self._played.reset)))
                steps = itertools.count(1)
                for event in self._played.in_order():
                    if isinstance(event, _Stepped):
                        _compare(f"step {next(steps)}", event.results, _results(fork.step(event.action)))
                    else:
                        fork.reseed(event)
            undo.pop_all()
        return fork


class _Live:
    """The thread and open resources of one running environment. A copy of it starts without them."""

    def __init__(self, transactions: Any = (), thread: waiting.Workers | None = None) -> None:
        self.transactions, self.thread = transactions, thread
        self.key: Callable[[], Hashable | None] | None = None
        self.is_closing = self.is_given_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Live, ()


class TreeSearchEnv(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper that adds `snapshot`, `fork` and `restore`. They cover only what is inside it, so add it last.

    Args:
        env: The environment, with any other wrappers.
        fork_by: "copy", "replay" or "root", in place of the environment's own setting. For "replay" and "root", add
            this wrapper before the first reset.
    """

    shared_attributes = ("_factory", "_played")
    _played: _Played | None
    _live: _Live
    _is_recorded: bool  # whether `_played` has all of the present episode, so that a replay would reach this state
    _is_fork: bool  # whether it was made by copying another
    _is_unplayed_copy: bool  # whether it was made for a replay, and has not been reset yet

    def __init__(self, env: gymnasium.Env, fork_by: str | None = None) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, fork_by=fork_by)
        way = way_to_fork(env, fork_by)
        self._wrap(env, way, None if way == "copy" else EnvFactory(env), _Live())

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._live.transactions, self._live.is_closing = (), False
        name = "the reset" + (f" of task #{options['index']}" if options and "index" in options else "")
        if self._factory is None:
            return self._run(name, lambda: self.env.reset(seed=seed, options=options), self._limit, seed)
        if seed is None:  # a replay needs one
            seed = random.Random(self._played and self._played.reset["seed"]).getrandbits(31)
        factory, arguments, self._played = self._factory, {"seed": seed, "options": copy.deepcopy(options)}, None
        is_first, self._is_unplayed_copy = self._is_unplayed_copy, False
        reset: Callable[..., Any] = (lambda **given: factory.reset(self.env, **given)) if is_first else self.env.reset
        observation, info = self._run(name, lambda: reset(seed=seed, options=options), self._limit, seed)
        self._played, self._is_recorded = _Played(arguments, copy.deepcopy(_seen(observation, info))), True
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._is_recorded = False  # stays so if the step raises, or if we did not see the reset
        limit = getattr(self.unwrapped, "_step_limit", None) or self._limit
        outcome = self._run(f"a step{self._task_name}", lambda: self.env.step(action), limit)
        for transaction in self._live.transactions:
            transaction.check()
        if self._played is not None:
            played = self._played.then(_Stepped(*copy.deepcopy((action, _results(outcome)))))
            self._played, self._is_recorded = played._replace(steps=played.steps + 1), True
        return outcome

    def reseed(self, seed: int) -> None:
        """Give the rest of this episode luck of its own, by seeding the environment's random generators afresh.

        What has been drawn stays as it is, and later replays repeat the seeding. With `shared_luck`, this does nothing.
        """
        ours = (layer for layer in layers_of(self) if getattr(layer, "unwrapped", None) is self.unwrapped)
        if any(optional.setting(layer, "shared_luck") for layer in ours):  # an adapter has its game's setting
            return
        self._call("a reseeding", lambda: luck.reseed(self, seed))
        if self._played is not None:
            self._played = self._played.then(seed)

    def present_key(self) -> Hashable | None:
        """Return the environment's `state_key` for its present state."""
        self._live.key = self._live.key or key_function(self.env)
        return self._call("the state_key", self._live.key)

    def snapshot(self) -> EnvSnapshot:
        """Freeze the present state.

        Raises:
            TypeError: An attribute cannot be copied. The message names it.
            ForkError: A fork would not match this state, or would repeat steps that must not be repeated.
        """
        if self._factory and not self._is_recorded:
            raise ForkError("This episode cannot be replayed: a step failed, or it began before TreeSearchEnv was on.")
        if self.fork_by == "root" and self._played and self._played.steps:
            raise ForkError('With fork_by = "root", steps are never repeated, so an episode forks only at its start.')
        return EnvSnapshot(self, self._played)

    def blank(self) -> EnvSnapshot:
        """Return a snapshot whose forks you will reset, so that the current episode need not be replayed."""
        return EnvSnapshot(self, None)

    def fork(self, snapshot: EnvSnapshot | None = None) -> "TreeSearchEnv":
        """Start an independent environment from the snapshot, or from now."""
        if snapshot is not None:
            return snapshot.fork()
        with self.snapshot() as now:
            return now.fork()

    def restore(self, snapshot: EnvSnapshot) -> None:
        """Put this environment back in the snapshot's state. If that fails, nothing has changed."""
        snapshot._check_open()
        layers, is_fork, live = layers_of(self), self._is_fork, self._live
        if (snapshot._classes, snapshot._way) != ([type(layer) for layer in layers], self.fork_by):
            raise ValueError("This snapshot is of another kind of environment, or of one with other wrappers.")
        if snapshot._state is None:
            fork = snapshot.fork()
            self.close()
            vars(self).update(vars(fork))
            return
        sandbox = self.unwrapped._sandbox if isinstance(self.unwrapped, ToolEnv) else None
        _, live.transactions = snapshot._state.thaw(layers)
        self._is_fork, self._live = is_fork, live
        if sandbox is not None:
            sandbox.close()

    def close(self) -> None:
        """Close the environment. A copy only frees its sandbox: a `close()` further in may free what it shares."""
        live = self._live
        try:
            if self._is_ours_to_close and not live.is_given_up:
                self._call("the close", self._close_layers)
        finally:
            thread, live.thread = live.thread, None
            if thread is not None:
                thread.close(cancels=False)
            if isinstance(self.unwrapped, ToolEnv) and not live.is_given_up:
                self._call("the close", self._free_sandbox)

    def keep_on_one_thread(self) -> None:
        """Run the environment on one thread of its own, for state that needs it, such as a SQLite connection."""
        self._live.thread = self._live.thread or waiting.Workers(1, "infotree-episode")

    def _wrap(self, env: gymnasium.Env, way: str, factory: EnvFactory | None, live: _Live) -> None:
        gymnasium.Wrapper.__init__(self, env)
        self.fork_by, self._factory, self._live = way, factory, live
        self._played = None
        self._is_recorded = not (isinstance(env.unwrapped, TaskEnv) and env.unwrapped._running)
        self._is_fork = self._is_unplayed_copy = False
        self._random = guard_for(layers_of(env))

    @property
    def _is_ours_to_close(self) -> bool:
        return not (self._is_fork or (self._is_unplayed_copy and self._factory and not self._factory.are_new))

    @property
    def _limit(self) -> waiting.Limit:
        return waiting.Limit(optional.setting(self.unwrapped, "step_timeout"))

    @property
    def _task_name(self) -> str:
        task = self.unwrapped._task if isinstance(self.unwrapped, TaskEnv) else None
        return f" of task {task.id}" if task else ""

    def _run(self, name: str, call: Callable[[], Any], limit: waiting.Limit, seed: int | None = None) -> Any:
        return self._on_its_thread(name, lambda: self._random.run(call, seed), limit)

    def _call(self, what: str, call: Callable[[], Any]) -> Any:
        return self._on_its_thread(what + self._task_name, call, self._limit)

    def _on_its_thread(self, name: str, call: Callable[[], Any], limit: waiting.Limit) -> Any:
        """Make a call into the environment. Every one goes through here, so that none can hang a search."""
        watched, thread = partial(waiting.watched, name, call, limit, self._give_up), self._live.thread
        return watched() if thread is None else thread.submit(watched).result()

    def _give_up(self) -> None:
        """Close the environment beside a call that has not returned. That often ends the call, too."""
        live = self._live
        closes = self._is_ours_to_close and not (live.is_given_up or live.is_closing)
        live.is_given_up = True

        def close() -> None:
            with ExitStack() as stack:
                if closes:
                    stack.callback(self._free_sandbox)  # a `close()` may start another
                    stack.callback(self.env.close)
                self._free_sandbox()

        waiting.in_background(close)

    def _close_layers(self) -> None:
        self._live.is_closing = True
        self.env.close()

    def _free_sandbox(self) -> None:
        if isinstance(self.unwrapped, ToolEnv):
            ToolEnv.close(self.unwrapped)


def _seen(observation: Any, info: Any) -> Any:
    if isinstance(info, dict) and isinstance(info.get("call"), ModelCall):
        return None  # parallel calls may come in any order, so a program's `step` checks its call itself
    if isinstance(observation, str) and len(observation) > UNREAD_CHARACTERS:  # a digest is enough to compare
        observation = (
            f"{observation[:100]}... {hashlib.blake2b(observation.encode(errors='surrogatepass')).hexdigest()}"
        )
    names = pictures.names_in(info) if isinstance(info, dict) else ()
    return (observation, *names) if names else observation


def _results(outcome: Any) -> tuple[Any, ...]:
    """Return the parts of a step's result that a replay must repeat."""
    step = Step(*outcome)
    return _seen(step.observation, step.info), step.reward, step.terminated, step.truncated


def _compare(where: str, recorded: Any, replayed: Any) -> None:
    if not data_equivalence(recorded, replayed, exact=True):
        raise ForkError(f"A replay differs from its source at {where}: {replayed!r:.200}, not {recorded!r:.200}.")
