"""Finding and reseeding the random generators in an environment, so that forks make different draws."""

import collections
import functools
import sys
import types
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from infotree.envs.copying.randomness import is_generator, seed_generators
from infotree.envs.copying.state import is_kept, layers_of, shared_values

_ATOMS = frozenset({type(None), bool, int, float, str, bytes})
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)


def reseed(env: Any, seed: int) -> None:
    """Seed every generator that the environment or its wrappers hold, also inside containers and other objects."""
    seed_generators(list(_generators(layers_of(env))), seed)


def _generators(layers: list[Any]) -> Iterator[Any]:
    """Yield the generators in an order that is the same for an episode and for its replay.

    Shared attributes are skipped: reseeding them would change the draws of every other running episode.
    """
    seen = {id(value) for layer in layers for value in (layer, *shared_values(layer))}
    pending = [member for layer in layers for member in _members(layer)]
    while pending:
        value = pending.pop()
        kind: type = type(value)
        if kind in _ATOMS or id(value) in seen or is_kept(kind):
            continue
        seen.add(id(value))
        if is_generator(kind):
            yield value
        else:
            pending.extend(_members(value))


def _members(value: Any) -> Iterator[Any]:
    for group in _groups(value):
        if not _ATOMS.issuperset(map(type, group)):  # skips a large list of numbers at C speed
            yield from list(group)


def _groups(value: Any) -> Iterator[Collection[Any]]:
    """Yield the groups of objects that a value refers to."""
    if isinstance(value, dict):
        yield from (list(dict.keys(value)), list(dict.values(value)))
    elif isinstance(value, np.ndarray):
        yield value.ravel().tolist() if value.dtype == object else ()
    elif isinstance(value, _CONTAINERS):
        yield value
    elif isinstance(value, types.MethodType | types.BuiltinMethodType):
        yield (value.__self__,)
    elif isinstance(value, functools.partial):
        yield (value.func, value.args, value.keywords)
    elif isinstance(value, types.FunctionType):
        yield (value.__closure__, value.__defaults__, value.__kwdefaults__)
    elif isinstance(value, types.CellType) and value != types.CellType():
        yield (value.cell_contents,)
    kind: type = type(value)
    if _holds_episode_state(kind):
        yield list(getattr(value, "__dict__", {}).values())
        yield [getattr(value, name, None) for name in _slots(kind)]


@functools.cache
def _holds_episode_state(kind: type) -> bool:
    """Return whether to search an instance's attributes. A logger's, thread's or loop's lead to other episodes."""
    package = kind.__module__.partition(".")[0]
    return package not in sys.stdlib_module_names or package in ("types", "argparse", "collections", "abc")


@functools.cache
def _slots(kind: type) -> list[str]:
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
