"""Life in a container that one tree has to itself, where there are no namespaces to be had.

The root is read-only, and every folder that can be written is a link into `OWN` (see sandboxes/tree.Dockerfile).
Branches take turns at that path, so each finds its own files in /tmp too.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from . import linux
from .errors import Lost
from .layout import ROOT, USER, most_files
from .spaces import PlainSpace

OWN, _PARKED = f"{ROOT}/own", f"{ROOT}/parked"


def enter() -> None:
    """Finish the layout as root, then give up root and its capabilities for good."""
    with suppress(FileNotFoundError):
        os.rmdir("/dev/shm")
    os.symlink(f"{OWN}/shm", "/dev/shm")
    os.setgroups([])
    os.setgid(USER)
    os.setuid(USER)
    linux.prctl(linux.PR_SET_DUMPABLE, 0)  # keeps the model's code out of this process and the supervisor
    os.mkdir(_PARKED, 0o300)  # not listed, so that `find /` and `rm -r /` pass the other branches by


def _memory_kills() -> int:
    """How many of the container's processes the kernel has killed for lack of memory."""
    for name in ("memory.events", "memory/memory.oom_control"):  # control groups 2 and 1
        with suppress(OSError), open(f"/sys/fs/cgroup/{name}") as file:
            return sum(int(line.split()[1]) for line in file if line.startswith("oom_kill "))
    return 0


class ContainerSpace(PlainSpace):
    def __init__(self, disk: int, turn: "threading.Lock | None" = None) -> None:
        super().__init__(_PARKED, OWN, turn)
        self._disk = disk

    def _blank(self, new_episode: bool) -> PlainSpace:
        return ContainerSpace(self._disk, self._turn)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with self._turn:
            self._check_room()
            kills = _memory_kills()
            self._move(self._parked.name, OWN)
            try:
                yield
            finally:
                self._move(OWN, self._parked.name)
            if _memory_kills() != kills:  # one call cannot use that much, so this must not pass for its crash
                raise Lost("the branches of its tree have together used up their container's memory")

    def _move(self, source: str, target: str) -> None:
        os.chmod(ROOT, 0o300)
        os.chmod(source, 0o700)
        os.rename(source, target)
        os.chmod(ROOT, 0o100)  # a file left here would be every branch's

    def _check_room(self) -> None:
        """A branch must not be told that the disk is full when it is the others that filled it."""
        free = os.statvfs(ROOT)
        lacking = self._disk - free.f_bavail * free.f_frsize, most_files(self._disk) - free.f_favail
        if max(lacking) > 0:
            size = count = 0
            for _, folders, files, fd in os.fwalk(".", dir_fd=self.root):
                count += len(folders) + len(files)
                size += sum(512 * os.lstat(name, dir_fd=fd).st_blocks for name in files)
            if size < lacking[0] or count < lacking[1]:
                raise Lost("the other branches of its tree have filled their container's disk")
