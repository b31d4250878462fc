"""Serializing ("freezing") the state of an environment and its wrappers, and restoring ("thawing") it elsewhere.

This pickles rather than calls `copy.deepcopy`, which passes closures and methods such as `items.append` through
untouched, so that a copy would go on changing its source. The bytes never leave the process, so whatever is
immutable or shared is kept beside them by reference.
"""

import dis
import functools
import io
import pickle
import sqlite3
import types
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from infotree.envs.base import ToolEnv
from infotree.envs.copying import sqlite
from infotree.envs.copying.pieces import Footprint, Piece, PieceReader, PieceWriter
from infotree.envs.copying.randomness import GLOBAL_GENERATORS, GlobalRandom
from infotree.envs.pickling import Arguments, Picklable, by_state
from infotree.envs.task_env import Task
from infotree.errors import InfrastructureError
from infotree.executors.base import Executor, Sandbox, Snapshot

_GYMNASIUM_SHARED = ("spec", "_cached_spec", "_saved_kwargs")
_SHARED_TYPES: tuple[type, ...] = (
    type,
    types.ModuleType,
    types.CodeType,
    np.dtype,
    gymnasium.Space,
    Task,
    Executor,
    Snapshot,
)
_SHARED_TYPES += (GlobalRandom, sqlite3.Row, Arguments)
_SMALL_TYPES = frozenset({type(None), bool, int, float})
# Gymnasium's passive checker already checks the source. In each fork it would cost time and repeat its warnings.
_CHECKED = {"checked_reset": True, "checked_step": True, "checked_data_reuse": True, "_previous_data": None}


_TRANSACTIONS = object()  # a placeholder for the list in which `thaw` collects open SQLite transactions


def layers_of(env: Any) -> list[Any]:
    """Return an environment's wrappers from the outside in, followed by the environment itself.

    Other libraries' wrappers also keep what they wrap in `env`.
    """
    inner = getattr(env, "__dict__", {}).get("env")
    is_env = hasattr(type(inner), "step") and hasattr(inner, "__dict__") and inner is not env
    wraps = is_env and not isinstance(env, ToolEnv) and not any(inner is shared for shared in shared_values(env))
    return [env, *layers_of(inner)] if wraps or isinstance(env, gymnasium.Wrapper) else [env]


class FrozenState:
    """The attributes of each layer of an environment, outermost first, with a snapshot for each sandbox in them.

    Args:
        leniently: Replace an attribute that cannot be copied with None, instead of raising a `TypeError`.

    Attributes:
        left_out: The layer, the name and the cause of each such attribute.
    """

    def __init__(self, layers: Sequence[Any], leniently: bool = False) -> None:
        self.classes = [type(layer) for layer in layers]
        self.left_out = list(_uncopyable(layers)) if leniently else []
        attributes = [dict(_attributes(layer)) for layer in layers]
        for place, name, _ in self.left_out:
            attributes[place][name] = None
        try:
            freezer = _Freezer(layers, attributes)
        except (InfrastructureError, MemoryError):
            raise
        except Exception as error:
            raise _explain(layers, error) from error
        self._pieces, self._texts, self._kept = freezer.file.pieces, freezer.texts, freezer.kept
        with ExitStack() as undo:
            self._snapshots = {i: undo.enter_context(self._kept[i].snapshot()) for i in freezer.sandboxes}
            undo.pop_all()
        for i in (*range(len(layers)), *freezer.sandboxes):
            self._kept[i] = None  # a snapshot must not keep its source alive

    def thaw(self, layers: Sequence[Any] | None = None) -> tuple[Any, list[sqlite.Transaction]]:
        """Restore the state into these layers, or into new layers. If that fails, nothing has changed.

        Returns the outermost layer, and the transactions that the copy could not roll back.
        """
        layers = layers or [object.__new__(cls) for cls in self.classes]
        transactions: list[sqlite.Transaction] = []
        kept = [*layers, transactions, *self._kept[len(layers) + 1 :]]
        with ExitStack() as undo:
            for i, snapshot in self._snapshots.items():
                kept[i] = undo.enter_context(snapshot.fork())
            try:
                states = _Thawer(self._pieces, kept).load()
            except (InfrastructureError, MemoryError):
                raise
            except Exception as error:
                raise TypeError(f"An attribute of {self.classes[-1].__name__} cannot be rebuilt: {error}") from error
            undo.pop_all()
        for layer, attributes in zip(layers, states, strict=True):
            vars(layer).clear()
            for name, value in attributes.items():
                object.__setattr__(layer, name, value)  # also sets slots, and bypasses the class's __setattr__
        return layers[0], transactions

    def footprint(self) -> Footprint:
        return Footprint(frozenset(piece.content for piece in (*self._pieces, *self._texts)), len(self._snapshots))

    def close(self) -> None:
        with ExitStack() as stack:
            for snapshot in self._snapshots.values():
                stack.push(snapshot)


@dataclass(frozen=True)
class _Kept:
    """A wrapper that passes a value to the copy by reference."""

    value: Any


class _Freezer(pickle.Pickler):
    def __init__(self, layers: Sequence[Any], value: Any) -> None:
        self.file = PieceWriter()
        super().__init__(self.file, protocol=5)
        self._layers = layers
        self.kept: list[Any] = [
            *layers,
            _TRANSACTIONS,
            *(shared for layer in layers for shared in shared_values(layer)),
            *GLOBAL_GENERATORS,  # `self.pick = random.choice` must keep using the global generator, which gets seeded
        ]
        self._database_files: dict[str, bool] = {}
        self._index = {id(obj): i for i, obj in reversed(list(enumerate(self.kept)))}
        self.sandboxes: list[int] = []
        self.texts: list[Piece] = []  # the long strings and bytes, which are not copied
        self._alive: list[Any] = []  # what `_index` has the id of, and `kept` has only an equal of
        self.dump(value)

    def persistent_id(self, obj: Any) -> int | None:
        """Return the index in `kept` of an object that is not copied. This runs for every object, so keep it fast."""
        kind: type = type(obj)
        if kind in _SMALL_TYPES or ((kind is str or kind is bytes) and len(obj) < 200):
            return None
        index = self._index.get(id(obj))
        if index is None and (is_kept(kind) or (kind is types.FunctionType and self._is_stateless(obj))):
            index = self._index[id(obj)] = len(self.kept)
            if kind is str or kind is bytes:  # a tensor or a database gives new bytes each time, even if unchanged
                self._alive.append(obj)
                self.texts.append(Piece.of(obj))
                obj = self.texts[-1].content
            self.kept.append(obj)
            if isinstance(obj, Sandbox):
                self.sandboxes.append(index)
        return index

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is types.MethodType:
            return types.MethodType, (obj.__func__, obj.__self__)
        if kind is types.FunctionType:
            state = {"__defaults__": obj.__defaults__, "__kwdefaults__": obj.__kwdefaults__, **vars(obj)}
            return _function, (obj.__code__, _Kept(obj.__globals__), obj.__closure__), (None, state)
        if kind is types.CellType:
            try:
                return types.CellType, (), (None, {"cell_contents": obj.cell_contents})
            except ValueError:  # a variable that has no value yet
                return types.CellType, ()
        if kind is np.ndarray and type(obj.base) is np.ndarray and obj.base.flags.forc and not obj.dtype.hasobject:
            # Keep a view a view, so that a write through it still reaches its base array.
            offset = obj.ctypes.data - obj.base.ctypes.data
            return np.ndarray, (obj.shape, obj.dtype, obj.base, offset, obj.strides)
        if isinstance(obj, sqlite3.Connection):
            described = sqlite.describe(obj, self._database_files)
            return sqlite.reopen, (kind, described, _TRANSACTIONS), getattr(obj, "__dict__", None)
        if kind is sqlite3.Cursor:
            return kind, (obj.connection,), (None, {"row_factory": obj.row_factory, "arraysize": obj.arraysize})
        # EzPickle would call the constructor again, and lose the episode's state.
        if isinstance(obj, gymnasium.utils.EzPickle):
            return object.__new__, (kind,), vars(obj), None, None, _set_attributes
        return by_state(obj) if kind.__reduce_ex__ is Picklable.__reduce_ex__ else NotImplemented

    def _is_stateless(self, function: types.FunctionType) -> bool:
        for name in _global_names(function.__code__):
            value = function.__globals__.get(name)
            if isinstance(value, gymnasium.Env) and any(value.unwrapped is layer for layer in self._layers):
                raise TypeError(f"{function.__qualname__} reaches the source through the global variable {name!r}")
        if "<" not in function.__qualname__ and "<" not in function.__code__.co_qualname:
            return True  # defined once, at the top of a module or class
        return not (function.__closure__ or function.__defaults__ or function.__kwdefaults__ or vars(function))


class _Thawer(pickle.Unpickler):
    def __init__(self, pieces: list[Piece], kept: list[Any]) -> None:
        super().__init__(io.BufferedReader(PieceReader(pieces)))
        self._kept = kept

    def persistent_load(self, index: int) -> Any:
        return self._kept[index]


@functools.cache
def is_kept(kind: type) -> bool:
    """Say whether a copy refers to objects of this class, rather than copying them."""
    return kind in (str, bytes, object) or issubclass(kind, (*_SHARED_TYPES, Sandbox, _Kept))


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> frozenset[str]:
    names = frozenset(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return names.union(*(_global_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))


def _function(code: types.CodeType, namespace: _Kept, closure: Any) -> Any:
    return types.FunctionType(code, namespace.value, closure=closure)


def _set_attributes(obj: Any, attributes: dict[str, Any]) -> None:
    vars(obj).update(attributes)


def _attributes(layer: Any) -> dict[str, Any]:
    state = object.__getstate__(layer)  # the class's own __getstate__ often keeps only the constructor's arguments
    attributes: Any = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}
    return attributes | _CHECKED if type(layer) is gymnasium.wrappers.PassiveEnvChecker else attributes


@functools.cache
def shared_names(cls: type) -> tuple[str, ...]:
    declared = [vars(base).get("shared_attributes", ()) for base in cls.__mro__]
    return (*_GYMNASIUM_SHARED, *(name for names in declared for name in _as_names(names)))


def _as_names(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names  # ("index") is a common slip for ("index",)


def shared_values(layer: Any) -> Iterator[Any]:
    """Yield the attributes of one layer that all its forks share."""
    cls: type = type(layer)
    attributes = vars(layer)
    for name in (*shared_names(cls), *_as_names(attributes.get("shared_attributes", ()))):
        if name in attributes:
            yield attributes[name]


def _uncopyable(layers: Sequence[Any]) -> Iterator[tuple[int, str, str]]:
    for place, layer in enumerate(layers):
        for name, value in _attributes(layer).items():
            try:
                _Freezer(layers, value)
            except Exception as cause:
                yield place, name, str(cause)


def _explain(layers: Sequence[Any], error: Exception) -> TypeError:
    for place, name, cause in _uncopyable(layers):
        return TypeError(
            f"{type(layers[place]).__name__}.{name} cannot be copied into a fork: {cause}. If episodes only read it, "
            f"declare shared_attributes = ({name!r},) on the class. Otherwise keep that state in plain data or in the "
            'sandbox, or set fork_by = "replay", with which a fork plays the episode again.'
        )
    return TypeError(f'{type(layers[-1]).__name__} cannot be copied into a fork: {error}. Try fork_by = "replay".')
