"""An in-memory copy of a folder. All access is by descriptor, and never follows a link that the model made."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_CHUNK = 1 << 20


@dataclass(slots=True)
class Entry:
    mode: int
    times: tuple[int, int]
    size: int = 0
    chunks: dict[int, bytes] = field(default_factory=dict)  # by offset; holes stay holes
    target: str = ""
    attributes: dict[str, bytes] = field(default_factory=dict)
    children: dict[str, "Entry"] = field(default_factory=dict)  # in listing order; hard links share one object


@contextmanager
def opened(name: str, parent: int | None, flags: int = os.O_RDONLY) -> Iterator[int]:
    fd = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=parent)
    try:
        yield fd
    finally:
        os.close(fd)


def capture(folder: int, earlier: Entry | None) -> Entry:
    """Read a folder. Data that is the same in the `earlier` image is shared with it."""
    return _capture(".", folder, earlier, {})


def _capture(name: str, parent: int, earlier: Entry | None, seen: dict[int, Entry]) -> Entry:
    status = os.stat(name, dir_fd=parent, follow_symlinks=False)
    if status.st_ino in seen:
        return seen[status.st_ino]
    entry = seen[status.st_ino] = Entry(status.st_mode, (status.st_atime_ns, status.st_mtime_ns), status.st_size)
    if stat.S_ISLNK(entry.mode):
        entry.target = os.readlink(name, dir_fd=parent)
    elif stat.S_ISDIR(entry.mode) or stat.S_ISREG(entry.mode):
        with opened(name, parent) as fd:
            entry.attributes = {key: os.getxattr(fd, key) for key in os.listxattr(fd) if key[:9] != "security."}
            if stat.S_ISDIR(entry.mode):
                for child in os.listdir(fd):
                    entry.children[child] = _capture(child, fd, earlier and earlier.children.get(child), seen)
            else:
                for offset, data in _chunks(fd, entry.size):
                    same = earlier and earlier.chunks.get(offset)
                    entry.chunks[offset] = same if same == data else data
    return entry


def _chunks(fd: int, size: int) -> Iterator[tuple[int, bytes]]:
    end = 0
    while end < size:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:  # only a hole is left
                return
            raise
        end = os.lseek(fd, start, os.SEEK_HOLE)
        for offset in range(start, end, _CHUNK):
            yield offset, os.pread(fd, min(_CHUNK, end - offset), offset)


def lists_newest_first(folder: int) -> bool:
    """Return whether this empty folder's file system lists the newest entry first. Kernels differ in this."""
    for name in "ab":
        os.mkdir(name, dir_fd=folder)
    newest_first = os.listdir(folder) == ["b", "a"]
    for name in "ab":
        os.rmdir(name, dir_fd=folder)
    return newest_first


def restore(image: Entry, folder: int, newest_first: bool) -> None:
    """Fill an empty folder from an image, keeping the order in which entries are listed."""
    made: dict[int, str] = {}

    def fill(entry: Entry, fd: int, path: str) -> None:
        for name in reversed(entry.children) if newest_first else entry.children:
            create(entry.children[name], name, fd, f"{path}/{name}")
        for offset, data in entry.chunks.items():
            if os.pwrite(fd, data, offset) != len(data):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if stat.S_ISREG(entry.mode):
            os.ftruncate(fd, entry.size)
        for key, value in entry.attributes.items():
            os.setxattr(fd, key, value)
        os.chmod(fd, stat.S_IMODE(entry.mode))
        os.utime(fd, ns=entry.times)

    def create(entry: Entry, name: str, parent: int, path: str) -> None:
        if (first := made.setdefault(id(entry), path)) != path:
            os.link(first, name, src_dir_fd=folder, dst_dir_fd=parent, follow_symlinks=False)
        elif stat.S_ISDIR(entry.mode):
            os.mkdir(name, 0o700, dir_fd=parent)
            with opened(name, parent) as fd:
                fill(entry, fd, path)
        elif stat.S_ISREG(entry.mode):
            with opened(name, parent, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
                fill(entry, fd, path)
        else:
            if stat.S_ISLNK(entry.mode):
                os.symlink(entry.target, name, dir_fd=parent)
            else:
                os.mknod(name, entry.mode, dir_fd=parent)
            os.utime(name, ns=entry.times, dir_fd=parent, follow_symlinks=False)

    fill(image, folder, ".")
