"""Isolation with namespaces, where each sandbox has its own file system and network."""

import os
import shutil
import stat
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from . import image, linux, processes
from .errors import Lost
from .handle import Handle, UserNamespace
from .layout import most_files
from .spaces import Space

WORKING_FOLDER = "/home/sandbox"
_MOUNTS = {"work": WORKING_FOLDER, "shm": "/dev/shm", "tmp": "/tmp"}  # /tmp last: it hides the others' source
_DEEPEST = 24  # user namespaces nest 32 deep, and the host and bubblewrap take some
_thread = threading.local()


class MountedSpace(Space):
    """A tmpfs of limited size in the worker's own user, mount and network namespaces.

    In /proc, a process sees the processes of its own user namespace and of the namespaces nested in it. So no call runs
    in a namespace that has a snapshot: the snapshot's source moves into a new namespace, beside the namespaces of the
    forks. At the deepest nesting level, calls take turns instead.
    """

    working_folder, temporary_folder, folders = WORKING_FOLDER, "/tmp", tuple(_MOUNTS.values())

    def __init__(self, disk: int) -> None:
        self._disk = disk

    @staticmethod
    def prepare() -> None:
        """Restrict bubblewrap's mounts: a real root owns /proc's settings and devices even without capabilities."""
        flags = linux.MS_NOSUID | linux.MS_NODEV | linux.MS_NOEXEC
        linux.mount("proc", "/tmp", "proc", flags, "hidepid=ptraceable,subset=pid")
        linux.detach("/proc")
        linux.mount("/tmp", "/proc", flags=linux.MS_MOVE)
        for entry in os.scandir("/dev"):
            if stat.S_ISCHR(os.lstat(entry).st_mode):
                kept = os.statvfs(entry).f_flag & (linux.MS_NOSUID | linux.MS_NOEXEC)
                linux.mount("", entry.path, flags=linux.MS_REMOUNT | linux.MS_BIND | linux.MS_RDONLY | kept)

    def branch(self, worker: Handle, files: image.Entry | None) -> Space:
        space = MountedSpace(self._disk)
        _isolate(worker, linux.CLONE_NEWNS | linux.CLONE_NEWNET)
        with _mounts_of(worker.pid):
            options = f"size={self._disk},nr_inodes={most_files(self._disk)},mode=755"
            linux.mount("tmpfs", "/tmp", "tmpfs", linux.MS_NOSUID | linux.MS_NODEV | linux.MS_NOATIME, options)
            space.root = os.open("/tmp", os.O_RDONLY)
            try:
                space._fill(files)
                for name, target in _MOUNTS.items():
                    linux.mount(f"/tmp/{name}", target, flags=linux.MS_BIND)
            except BaseException:
                os.close(space.root)
                raise
        return space

    def calling(self, worker: Handle) -> AbstractContextManager[object]:
        return worker.namespace.turn if worker.namespace.depth == _DEEPEST else nullcontext()

    def isolate_call(self, fork: Handle) -> None:
        if fork.namespace.has_snapshot and fork.namespace.depth < _DEEPEST:
            _isolate(fork, 0)

    def close(self) -> None:
        # Snapshots and forks keep this tmpfs mounted, so empty it. Its top folders stay: forks are mounted on them.
        for top in _MOUNTS:
            with suppress(OSError), image.opened(top, self.root) as folder:
                for name in os.listdir(folder):
                    try:
                        os.unlink(name, dir_fd=folder)
                    except IsADirectoryError:
                        with suppress(RecursionError):
                            shutil.rmtree(name, ignore_errors=True, dir_fd=folder)
        os.close(self.root)


@contextmanager
def _mounts_of(pid: int) -> Iterator[None]:
    """Move only this thread into a process's mount namespace, for the duration of the context."""
    if not hasattr(_thread, "unshared"):
        linux.unshare(linux.CLONE_FS)
        _thread.unshared = True
    with open("/proc/self/ns/mnt", "rb", 0) as home, open(f"/proc/{pid}/ns/mnt", "rb", 0) as theirs:
        linux.setns(theirs.fileno())
        try:
            yield
        finally:
            linux.setns(home.fileno())


def _isolate(worker: Handle, flags: int) -> None:
    # The deepest user namespace keeps the right to make mount namespaces in it, for its forks.
    # Only `capset` could make that right effective, and the gate allows `capset` only here.
    if worker.namespace.depth < _DEEPEST:
        flags, worker.namespace = flags | linux.CLONE_NEWUSER, UserNamespace(worker.namespace.depth + 1)
    kept = linux.CAP_SYS_ADMIN if worker.namespace.depth == _DEEPEST else 0
    link = f"/proc/{worker.pid}/ns/{'mnt' if flags & linux.CLONE_NEWNS else 'user'}"
    before = os.readlink(link)
    with worker.gate.permit(worker.pid, "unshare", "capset", "capset"):
        worker.ask("isolate", flags, kept)
    status = processes.read(worker.pid, "status")
    held = processes.field(status, b"CapEff", 16), processes.field(status, b"CapPrm", 16)
    if held != (0, kept) or os.readlink(link) == before:
        raise Lost("its process did not isolate itself")
