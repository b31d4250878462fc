"""A cache of loaded tasks, shared by a process's environments and invalidated when the tasks' sources change."""

import functools
import hashlib
import marshal
import os
import pickle
import time
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from infotree.envs.base import ToolEnv
from infotree.envs.task_env import Task

Env = TypeVar("Env", bound=ToolEnv)
Check = tuple[Callable[[], Any], Any]  # how to get a source's version, and the version that was read

_MAX_CACHED_TASK_SETS = 8  # the least recently used is evicted first
_CLOCK_TICK = 3  # seconds; the coarsest resolution of file systems' timestamps
# Attributes left out of the cache key: each environment makes its own, and loading does not use them.
_NOT_OPTIONS = ("observation_space", "action_space", "executor", "search_backend", "_tools", "_constructor_arguments")


@dataclass(frozen=True)
class _Loaded:
    tasks: Sequence[Task]
    checks: list[Check]
    held: list[Any]  # keeps alive the objects whose `id` is in the key, so that the ids are not reused


_loaded: dict[Hashable, _Loaded] = {}
_checks: ContextVar[list[Check] | None] = ContextVar("checks", default=None)


def shared(load: Callable[[Env], Sequence[Task]]) -> Callable[[Env], list[Task]]:
    """Decorate `load_tasks` to cache its result for environments of the same class, attributes and data.

    The method must depend only on the environment's attributes and on what it gets from `read_tables`.

    A process keeps its eight latest sets of tasks. Data is read again if its file, folder, list or hub fingerprint has
    changed, and warnings about it appear only then.
    """

    @functools.wraps(load)
    def load_once(env: Env) -> list[Task]:
        options, held = _options(env)
        key: tuple[Any, ...] | None = (type(env), load, options)
        loaded = _loaded.pop(key, None)
        if loaded is None or not _is_fresh(loaded):
            checks: list[Check] = []
            token = _checks.set(checks)
            try:
                loaded = _Loaded(load(env), checks, held)
            finally:
                _checks.reset(token)
            # A load that sets attributes has to run for each environment.
            if not checks or options is None or _options(env)[0] != options:
                key = None
        if (outer := _checks.get()) is not None:
            outer += loaded.checks
        if key is not None:
            _loaded[key] = loaded
            for old in list(_loaded)[:-_MAX_CACHED_TASK_SETS]:
                _loaded.pop(old, None)
        return list(loaded.tasks)  # a new list, since a caller may shuffle it

    return load_once


def watch(version: Callable[[], Any], now: Any = None) -> None:
    """Make the tasks being loaded stale once `version` returns something else. Call it before reading the source."""
    if (checks := _checks.get()) is not None:
        checks.append((version, version() if now is None else now))


def watch_path(path: Path) -> None:
    """Watch a file, or every file in a folder."""
    if _checks.get() is None:
        return
    stamps = _stamps(path)
    watch(lambda: _stamps(path), stamps)
    # A file that was just written could change again without getting a new timestamp, so also watch its checksum.
    for name, _, _, _, changed in stamps:
        if time.time() - changed / 1e9 < _CLOCK_TICK:
            watch(functools.partial(_checksum, name))


def watch_rows(rows: Sequence[Any]) -> None:
    """Watch a list, whose rows can be edited in place."""
    watch(lambda: _digest(rows))


def _is_fresh(loaded: _Loaded) -> bool:
    try:
        return all(version() == seen for version, seen in loaded.checks)
    except (OSError, ValueError):  # loading again raises a clearer error
        return False


def _options(env: ToolEnv) -> tuple[Hashable, list[Any]]:
    """Return a cache key of the environment's attributes, and the shared attributes that it identifies by `id`.

    The key is None if an attribute cannot be pickled.
    """
    large = {name for cls in type(env).__mro__ for name in vars(cls).get("shared_attributes", ())}
    key: list[tuple[str, Any]] = []
    held = []
    for name, value in vars(env).items():
        if name in _NOT_OPTIONS:
            continue
        if name in large and not isinstance(value, str | os.PathLike):
            key.append((name, id(value)))
            held.append(value)
            continue
        try:
            key.append((name, pickle.dumps(os.fspath(value) if isinstance(value, os.PathLike) else value)))
        except Exception:
            return None, []
    return tuple(key), held


def _stamps(path: Path) -> list[tuple[str, int, int, int, int]]:
    stats = ((name, os.stat(name)) for name in _files(path.absolute()))
    return [(name, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]


def _files(path: Path) -> Iterator[str]:
    if path.is_file():
        yield str(path)
    seen = set()
    for folder, folders, names in os.walk(path, followlinks=True):
        real = os.path.realpath(folder)
        folders[:] = [] if real in seen else sorted(name for name in folders if not name.startswith("."))
        seen.add(real)
        yield from filter(os.path.isfile, (os.path.join(folder, name) for name in sorted(names)))


def _checksum(name: str) -> int:
    checksum = 0
    with open(name, "rb") as file:
        while block := file.read(1 << 18):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _digest(rows: Sequence[Any]) -> object:
    digest = hashlib.sha256()
    try:
        for start in range(0, len(rows), 500):
            # Marshal's version 2 ignores reference counts, so equal values give equal bytes. It tells 1, 1.0 and True
            # apart.
            digest.update(marshal.dumps(list(rows[start : start + 500]), 2))
    except (ValueError, TypeError):
        return object()  # not plain data, so return a value that never matches and forces a reload
    return digest.digest()
