"""Inspects a worker's open files and memory mappings, which a plain fork would share with its source."""

import os
import stat
from contextlib import suppress

from . import linux, processes, seccomp
from .errors import Unforkable
from .handle import Handle
from .worker import CHANNEL

OpenFile = tuple[int, str, int, int, bool, int]  # descriptor, path, flags, offset, inheritable, first duplicate
_ONLY_AT_OPENING = os.O_CREAT | os.O_EXCL | os.O_TRUNC


def _numbers(pid: int) -> list[int]:
    return sorted(fd for fd in map(int, os.listdir(f"/proc/{pid}/fd")) if fd > 2 and fd != CHANNEL)


def offsets(pid: int) -> dict[int, int]:
    return {fd: processes.field(processes.read(pid, f"fdinfo/{fd}"), b"pos") for fd in _numbers(pid)}


def directory(pid: int) -> str:
    if os.stat(f"/proc/{pid}/cwd").st_nlink == 0:
        raise Unforkable("the interpreter's current directory was deleted")
    return os.readlink(f"/proc/{pid}/cwd")


def open_files(worker: Handle) -> list[OpenFile]:
    """Return what a fork needs to reopen each of the worker's files, or raise `Unforkable`."""
    pid = worker.pid
    files: list[OpenFile] = []
    alike: dict[tuple[str, int], list[int]] = {}
    for fd in _numbers(pid):
        link, info = f"/proc/{pid}/fd/{fd}", processes.read(pid, f"fdinfo/{fd}")
        path, status = os.readlink(link), os.stat(link)
        offset, flags = processes.field(info, b"pos"), processes.field(info, b"flags", 8)
        if stat.S_IFMT(status.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFCHR) or not path.startswith("/"):
            raise Unforkable(f"a pipe, socket or event source is open ({path})")
        if path.endswith(" (deleted)") or path.startswith("/proc/"):
            raise Unforkable(f"a file that cannot be opened again is open ({path})")
        if b"\nlock:" in info:
            raise Unforkable(f"a file is locked ({path})")
        if stat.S_ISDIR(status.st_mode) and offset:
            raise Unforkable(f"a directory is being listed ({path})")
        if stat.S_ISREG(status.st_mode) and flags & os.O_RDWR and _is_database(link, flags):
            raise Unforkable(f"an SQLite database is open, and would refuse to write to a copy of its file ({path})")
        others = alike.setdefault((path, offset), [])
        twin = next((other for other in others if _share_offset(worker, other, fd, offset)), fd)
        others.append(fd)
        files.append((fd, path, flags & ~_ONLY_AT_OPENING, offset, not flags & os.O_CLOEXEC, twin))
    return files


def _is_database(link: str, flags: int) -> bool:
    with open(link, "rb", buffering=0) as file:
        start = file.read(16)
    # A new database is empty, so only the way SQLite opens it gives it away.
    return start == b"SQLite format 3\0" if start else bool(flags & os.O_NOFOLLOW)


def _share_offset(worker: Handle, first: int, second: int, offset: int) -> bool:
    with suppress(OSError, KeyError):
        return linux.syscall(seccomp.NUMBERS["kcmp"], worker.pid, worker.pid, 0, first, second) == 0
    worker.ask("seek", {first: offset + 1})  # Docker forbids kcmp, so move one offset and see if the other follows
    moved = offsets(worker.pid)[second] != offset
    worker.ask("seek", {first: offset})
    return moved


def check_mappings(pid: int, folders: tuple[str, ...]) -> None:
    """Raise `Unforkable` if the process has shared memory, or has mapped a file that is in `folders`."""
    maps = processes.read(pid, "maps")
    # Most processes have neither, and searching is much cheaper than parsing.
    for mark in (b"s ", *(b" " + os.fsencode(folder) + b"/" for folder in folders)):
        start = 0
        while (found := maps.find(mark, start)) >= 0:
            start = maps.index(b"\n", found)
            _, access, *_, path = maps[maps.rfind(b"\n", 0, found) + 1 : start].split(None, 5)
            if mark != b"s " or (access.endswith(b"s") and (b"w" in access or path.endswith(b"(deleted)"))):
                raise Unforkable(f"shared memory or a file is mapped ({os.fsdecode(path)})")
