"""The disk limit for a folder without its own file system, enforced by measuring and removing what a call added."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from . import image, keeper
from .errors import Lost
from .layout import most_files

_PAGE = 4096
_DEEPEST = 200  # levels of nested folders; anything deeper counts as over the limit


class Quota:
    """The disk limit of one call.

    The bytes `given` by the host do not count. Deleted files that `pids` still hold open do count.
    """

    def __init__(self, folder: str, limit: int, given: int, pids: Iterable[int]) -> None:
        self._folder = folder
        self._before, count = self._measure(pids)
        size = sum(map(_bytes, self._before.values()))
        self._most_bytes, self._most_files = max(limit + given, size), max(most_files(limit), count)
        free = os.statvfs(folder)
        # A branch must not be told that the disk is full when others filled it.
        if free.f_bavail * free.f_frsize < limit - size or (free.f_files and free.f_favail < most_files(limit) - count):
            raise Lost(f"other branches or programs have left it less than its limit on disk, at {folder}")

    def is_exceeded(self, pids: Iterable[int]) -> bool:
        files, count = self._measure(pids)
        return count > self._most_files or sum(map(_bytes, files.values())) > self._most_bytes

    def cut_back(self) -> None:
        """Remove everything that the call created or appended, so the result does not depend on when it stopped."""
        for folder, name, status, depth in _walk(self._folder, None):
            earlier = self._before.get(status.st_ino)
            with suppress(OSError):  # such as a new folder that holds an old file
                if depth == _DEEPEST and stat.S_ISDIR(status.st_mode):
                    with _unlocked(folder):
                        keeper.remove(name, folder)
                elif not earlier:
                    with _unlocked(folder):
                        (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(name, dir_fd=folder)
                elif _bytes(status) > _bytes(earlier):
                    with image.opened(name, folder, os.O_PATH) as fd, _unlocked(fd):
                        os.truncate(f"/proc/self/fd/{fd}", min(earlier.st_size, status.st_size))

    def _measure(self, pids: Iterable[int]) -> tuple[dict[int, os.stat_result], int]:
        found = [(status, depth) for _, _, status, depth in _walk(self._folder, None)]
        is_too_deep = any(depth == _DEEPEST and stat.S_ISDIR(status.st_mode) for status, depth in found)
        files = {status.st_ino: status for status in (*(status for status, _ in found), *_deleted(pids))}
        return files, sys.maxsize if is_too_deep else len(found)


def _bytes(status: os.stat_result) -> int:
    """Return a file's size as a tmpfs counts it: without holes or the space that other file systems preallocate."""
    return min(512 * status.st_blocks, status.st_size + -status.st_size % _PAGE) if stat.S_ISREG(status.st_mode) else 0


def _walk(name: str, parent: int | None, depth: int = 0) -> Iterator[tuple[int, str, os.stat_result, int]]:
    """Yield every entry below a folder, children first. The model's code may be changing the folder meanwhile."""
    with (
        suppress(FileNotFoundError, NotADirectoryError),
        image.opened(name, parent, os.O_PATH | os.O_DIRECTORY) as folder,
        _unlocked(folder, stat.S_IRUSR | stat.S_IXUSR),
    ):
        for child in os.listdir(f"/proc/self/fd/{folder}"):
            with suppress(FileNotFoundError, PermissionError):
                status = os.stat(child, dir_fd=folder, follow_symlinks=False)
                if stat.S_ISDIR(status.st_mode) and depth < _DEEPEST:
                    yield from _walk(child, folder, depth + 1)
                yield folder, child, status, depth


@contextmanager
def _unlocked(fd: int, rights: int = stat.S_IRWXU) -> Iterator[None]:
    """Give the owner these rights for a moment, if the code took them away."""
    mode = stat.S_IMODE(os.fstat(fd).st_mode)
    if locked := mode & rights != rights:
        os.chmod(f"/proc/self/fd/{fd}", mode | rights)
    try:
        yield
    finally:
        if locked:
            os.chmod(f"/proc/self/fd/{fd}", mode)


def _deleted(pids: Iterable[int]) -> Iterator[os.stat_result]:
    for pid in pids:
        with suppress(OSError):
            for fd in os.listdir(f"/proc/{pid}/fd"):
                with suppress(OSError):
                    if (status := os.stat(f"/proc/{pid}/fd/{fd}")).st_nlink == 0:
                        yield status
