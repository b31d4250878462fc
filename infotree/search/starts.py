"""Where trees begin. The tasks of several environments are numbered as one series."""

import hashlib
import random
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import gymnasium

from infotree.agents.loop import Context, Turn
from infotree.envs.task_env import TaskEnv

Envs = gymnasium.Env | Sequence[gymnasium.Env] | Mapping[str, gymnasium.Env]


class Move(NamedTuple):
    """A whole turn that is to be played again, without what the environment replied."""

    text: str
    ids: tuple[int, ...]
    luck: int | None = None  # the seed that the environment's generators got just before it
    state: str = ""  # the `state_name` that it led to
    reveals: bool = False  # whether a tool may have told the model something that the state's key does not hold

    def as_turn(self, context: Context) -> Turn:
        unknown = (0.0,) * len(self.ids)
        return context.new_turn(self.text, ids=self.ids, logprobs=unknown, entropies=unknown, rewrite=context.rewrite)


@dataclass(frozen=True)
class Start:
    """Plain data that says where a tree begins: at a task's prompt, or after some turns of it."""

    env: str  # the environment's name
    task: int  # the task's index in that environment
    number: int  # its index in the series of all environments' tasks
    seed: int  # of the tree's choices and samples
    reset_seed: int
    turns: tuple[Move, ...] = ()  # to play first; they become part of the prompt
    forced: tuple[Move, ...] = ()  # what every rollout plays, under its own luck, in place of sampling
    is_restart: bool = False  # whether the archive chose it, so that it says nothing of the success rate
    is_traced: bool = False  # whether its tree gets a `Trace`, which the archive needs


@dataclass
class Trace:
    """The names with which the archive matches states across trees."""

    opening: str  # the `state_name` at the task's prompt
    keys: list[str] = field(default_factory=list)  # the `state_name` for each value of `Node.key`


def state_name(key: Hashable | None, *history: Hashable) -> str:
    """Return a name for a state that is the same in every process: by its `state_key`, or else by its history."""
    return hashlib.blake2b(
        _spelling(history if key is None else key).encode(errors="replace"), digest_size=12
    ).hexdigest()


def _spelling(value: object) -> str:
    """Return a value's `repr`, with the members of sets in an order that does not depend on the process."""
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(_spelling, value)))}}}"
    if is_dataclass(value):
        return _spelling(tuple(getattr(value, each.name) for each in fields(value) if each.compare))
    return f"({','.join(map(_spelling, value))})" if isinstance(value, tuple) else repr(value)


def starts_of(envs: Envs, numbers: Iterable[int], seeds: Iterable[int]) -> list[Start]:
    """Return a start at the prompt for each task number, with that tree's seed."""
    *earlier, (last, _) = named(envs)
    starts = []
    for number, seed in zip(numbers, seeds, strict=True):
        home, task = last, number
        for name, env in earlier:
            if task < len(env.unwrapped.tasks):
                home = name
                break
            task -= len(env.unwrapped.tasks)
        starts.append(Start(home, task, number, seed, random.Random(seed).getrandbits(32)))
    return starts


def tree_seeds(count: int, *origin: object) -> list[int]:
    """Return unrelated seeds for a batch of trees. The same origin, such as a seed and a step, gives the same ones."""
    generator = random.Random("/".join(map(str, origin)))
    return [generator.getrandbits(63) for _ in range(count)]


def named(envs: Envs) -> list[tuple[str, Any]]:
    """Pair each environment with its key, or else its game, id or class. One that is listed twice has one name."""
    if isinstance(envs, Mapping):
        return [(str(name), env) for name, env in envs.items()]
    listed = list(envs) if isinstance(envs, Sequence) else [envs]
    names: dict[int, str] = {}
    for env in listed:
        if id(env) not in names:
            inner = env.unwrapped
            game = inner._game_name if isinstance(inner, TaskEnv) else None
            name = game or (inner.spec.name if inner.spec else type(inner).__name__)
            names[id(env)] = f"{name}-{len(names) + 1}" if name in names.values() else name
    return [(names[id(env)], env) for env in listed]
