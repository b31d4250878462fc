"""Isolation inside a container that one tree has to itself, where namespaces are not available.

The root is read-only, and every writable folder is a link into `OWN` (see sandboxes/tree.Dockerfile). Branches take
turns having their files at that path, so each branch finds its own files in /tmp too.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from . import landlock, linux
from .errors import Lost
from .handle import Handle
from .layout import ROOT, USER
from .plain import PlainSpace, SpaceConfig, Stage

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
    os.mkdir(_PARKED, 0o300)  # unlistable, so that `find /` and `rm -r /` skip the other branches


def _memory_kills() -> int:
    """Return how many of the container's processes the kernel has killed for lack of memory."""
    for name in ("memory.events", "memory/memory.oom_control"):  # cgroup v2, then v1
        with suppress(OSError), open(f"/sys/fs/cgroup/{name}") as file:
            return sum(int(line.split()[1]) for line in file if line.startswith("oom_kill "))
    return 0


def space_config(disk: int) -> SpaceConfig:
    stage = Stage(OWN)
    os.chmod(ROOT, 0o100)  # a file left here would be shared by every branch
    return SpaceConfig(_PARKED, disk, _rules if landlock.version() else None, stage)


def _rules(stage: str) -> AbstractContextManager[int]:
    """Return Landlock rules that allow reading everything but other branches' files, which have the same owner."""
    tops = (entry.path for entry in os.scandir("/") if not entry.is_symlink())
    return landlock.rules(stage, [path for path in tops if path != ROOT], listable=["/"], devices=["/dev"])


class ContainerSpace(PlainSpace):
    @contextmanager
    def calling(self, worker: Handle) -> Iterator[None]:
        with self.in_place():
            kills = _memory_kills()
            yield
            if _memory_kills() != kills:  # one call cannot use that much, so do not report this as the call's crash
                raise Lost("the branches of its tree have together used up their container's memory")
