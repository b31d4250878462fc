"""Pickling an environment whose state may hold a sandbox, a lock or a connection."""

import copy
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, Self, SupportsIndex

from infotree.envs.optional import SETTINGS

_SET_LATER = (*SETTINGS, "spec", "max_tool_calls", "tool_timeout")  # by a run, or by `gymnasium.make`


@dataclass(frozen=True, eq=False)
class Arguments:
    """What an environment's constructor was given. Forks and copies share it."""

    positional: tuple[Any, ...]
    named: Mapping[str, Any]

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        given = (self.positional, self.named)
        return (Arguments, given) if _can_pickle(given) else (type(None), ())


class Picklable:
    """Pickles its state if it can. Otherwise it pickles its constructor's arguments, as Gymnasium's `EzPickle` does."""

    _constructor_arguments: Arguments | None
    _pickles_state: ClassVar[bool] = True

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        self = super().__new__(cls)
        # A class with a `__new__` or `__getstate__` of its own might not pass the arguments on.
        is_plain = cls.__new__ is Picklable.__new__ and cls.__getstate__ is object.__getstate__
        vars(self)["_constructor_arguments"] = Arguments(positional, named) if is_plain else None
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if (given := vars(self).get("_constructor_arguments")) is None or (self._pickles_state and _can_pickle(self)):
            return by_state(self)
        settings = {name: value for name, value in vars(self).items() if name in _SET_LATER and _can_pickle(value)}
        return _rebuild, (type(self), given.positional, given.named, settings)

    # `copy` would use `__reduce_ex__` too, and must never lose an episode.
    def __copy__(self) -> Self:
        return vars(copy)["_reconstruct"](self, None, *by_state(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return vars(copy)["_reconstruct"](self, memo, *by_state(self))


def by_state(env: Picklable) -> Any:
    """Return what `__reduce_ex__` would if the class were not `Picklable`."""
    return object.__reduce_ex__(env, pickle.HIGHEST_PROTOCOL)


def _can_pickle(value: Any) -> bool:
    class Trial(pickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            is_env_class = isinstance(each, type) and issubclass(each, Picklable)
            return 0 if is_env_class else None  # cloudpickle can also take a local class

        def reducer_override(self, each: Any) -> Any:
            return by_state(each) if isinstance(each, Picklable) else NotImplemented

    try:
        Trial(SimpleNamespace(write=lambda _: None), pickle.HIGHEST_PROTOCOL).dump(value)
    except Exception:
        return False
    return True


def _rebuild(cls: type, positional: tuple[Any, ...], named: Mapping[str, Any], settings: dict[str, Any]) -> Any:
    env = cls(*positional, **named)
    vars(env).update(settings)
    return env
