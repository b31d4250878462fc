"""Where downloads, indexes and verdicts are kept between runs."""

import fcntl
import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from infotree.errors import InfrastructureError

_DEFAULT_MEGABYTES = 2000
_BLOCK = 4096  # the smallest size of a file on disk
_EVICTION_TARGET = 0.8  # the share of the limit left after an eviction, so that evictions are rare


def cache_folder(name: str) -> Path:
    """Create and return a folder under `INFOTREE_CACHE`, or else under the user's cache. It is safe to delete."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "infotree")
    folder = Path(os.environ.get("INFOTREE_CACHE") or default).expanduser() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def digest(key: Any) -> str:
    """Hash any JSON-serializable value into a file name."""
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock on `path` against other threads and processes. The kernel releases it if the holder dies."""
    lock = Path(f"{path}.lock")
    while True:
        with lock.open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if not _is_at(file.fileno(), lock):  # the previous holder removed the lock file
                continue
            try:
                yield
                return
            finally:
                lock.unlink(missing_ok=True)
                fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough if the process has forked meanwhile


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def cached(name: str, key: Any, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the entry for `key`, computing it only once even if many callers ask at the same time.

    An exception stores nothing. An entry with "expires", a Unix time, is computed again after that time.
    Beyond `size_limit`, the least recently used entries are evicted, whatever their `name`.
    """
    file_name, limit = digest(key), size_limit()
    path = cache_folder(f"{name}/{file_name[:2]}") / f"{file_name}.entry"
    if (entry := _read(path, key)) is None:
        with locked(path):
            if (entry := _read(path, key)) is None:
                entry = compute()
                draft = path.with_suffix(".draft")
                size = draft.write_bytes(_masked(json.dumps(entry).encode(), key))
                if size > _EVICTION_TARGET * limit:  # it would evict all other entries, and then itself
                    draft.unlink()
                else:
                    draft.replace(path)
                    _make_room(size, limit)
    return entry


def size_limit() -> float:
    """Return the cache's size limit in bytes."""
    given = os.environ.get("INFOTREE_WEB_CACHE_MB") or _DEFAULT_MEGABYTES
    with suppress(ValueError):
        if float(given) > 0:
            return float(given) * 1e6
    raise InfrastructureError(f"INFOTREE_WEB_CACHE_MB must be a number above 0, or inf, not {given!r}.")


def _make_room(added: int, limit: float) -> None:
    """Add an entry's size to the cache's total, and evict entries if that reaches the limit.

    A file holds the total for all processes. It misses deletions, so it may be too high until the next eviction.
    """
    root = cache_folder("")
    with locked(ledger := root / "entries.size"):
        try:
            total: float = int(ledger.read_text()) + _on_disk(added)
        except (FileNotFoundError, ValueError):
            total = math.inf
        if total >= limit:
            total = _evict(root, _EVICTION_TARGET * limit)
        ledger.write_text(str(total))


def _evict(root: Path, wanted: float) -> int:
    entries = []
    for path in root.glob("*/??/*.entry"):
        with suppress(FileNotFoundError):
            status = path.stat()
            entries.append((status.st_mtime_ns, _on_disk(status.st_size), path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries):
        if total <= wanted:
            break
        path.unlink(missing_ok=True)
        total -= size
    return total


def _on_disk(size: int) -> int:
    return math.ceil(size / _BLOCK) * _BLOCK


def _read(path: Path, key: Any) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, ValueError):  # a power cut can leave half a file
        entry = json.loads(_masked(path.read_bytes(), key).decode())
        if isinstance(entry, dict) and time.time() < entry.get("expires", math.inf):
            with suppress(OSError):  # the cache may be another user's, or read-only
                os.utime(path)
            return entry
    return None


def _masked(data: bytes, key: Any) -> bytes:
    """XOR an entry with a mask made from its key, which both masks and unmasks it.

    A cached page may quote a task that must not be on disk as plain text.
    """
    mask = hashlib.shake_256(json.dumps(key, sort_keys=True).encode()).digest(len(data))
    return (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))
