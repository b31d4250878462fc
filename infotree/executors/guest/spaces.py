"""Where a sandbox's files live. Every branch of an episode finds its own files at the same paths."""

import os
import shutil
import stat
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from . import image, linux, processes
from .errors import Lost
from .handle import Handle
from .layout import most_files

WORKING_FOLDER = "/home/sandbox"
_MOUNTS = {"work": WORKING_FOLDER, "shm": "/dev/shm", "tmp": "/tmp"}  # /tmp is last: it covers the others' source
_NESTED_GENERATIONS = 24  # user namespaces nest 32 deep, and the host and bubblewrap take some
_thread = threading.local()


class Space(ABC):
    root: int  # a folder that holds all of the sandbox's files
    working_folder: str
    temporary_folder: str
    folders: tuple[str, ...]  # every path at which the worker sees those files
    _newest_first: bool | None = None

    @abstractmethod
    def branch(self, worker: Handle, files: image.Entry | None) -> "Space":
        """Give a new copy of a worker a space of its own, with those files, or empty for a new episode."""

    @abstractmethod
    def close(self) -> None:
        """Free the files. Branching from here still works."""

    def in_place(self) -> AbstractContextManager[object]:
        """Hold this while the worker uses its paths."""
        return nullcontext()

    def _fill(self, files: image.Entry | None) -> None:
        if Space._newest_first is None:
            Space._newest_first = image.lists_newest_first(self.root)
        if files:
            image.restore(files, self.root, Space._newest_first)
        else:
            for name in _MOUNTS:
                os.mkdir(name, 0o755, dir_fd=self.root)


class MountedSpace(Space):
    """A tmpfs of limited size in the worker's own user, mount and network namespaces."""

    working_folder, temporary_folder, folders = WORKING_FOLDER, "/tmp", tuple(_MOUNTS.values())

    def __init__(self, disk: int, generation: int = 0) -> None:
        self._disk, self._generation = disk, generation

    @staticmethod
    def prepare() -> None:
        """Tighten what bubblewrap mounted. A real root owns /proc's settings and the devices, capabilities or not."""
        flags = linux.MS_NOSUID | linux.MS_NODEV | linux.MS_NOEXEC
        linux.mount("proc", "/tmp", "proc", flags, "hidepid=ptraceable,subset=pid")
        linux.detach("/proc")
        linux.mount("/tmp", "/proc", flags=linux.MS_MOVE)
        for entry in os.scandir("/dev"):
            if stat.S_ISCHR(os.lstat(entry).st_mode):
                kept = os.statvfs(entry).f_flag & (linux.MS_NOSUID | linux.MS_NOEXEC)
                linux.mount("", entry.path, flags=linux.MS_REMOUNT | linux.MS_BIND | linux.MS_RDONLY | kept)

    def branch(self, worker: Handle, files: image.Entry | None) -> Space:
        space = MountedSpace(self._disk, self._generation + 1)
        space._isolate(worker)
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

    def _isolate(self, worker: Handle) -> None:
        # The last generation to get a user namespace keeps the right to make mount namespaces in it, for its forks.
        # Only `capset` could make that right effective, and the gate allows it here alone.
        nested = self._generation <= _NESTED_GENERATIONS
        kept = linux.CAP_SYS_ADMIN if self._generation >= _NESTED_GENERATIONS else 0
        flags = linux.CLONE_NEWNS | linux.CLONE_NEWNET | (linux.CLONE_NEWUSER if nested else 0)
        before = os.readlink(f"/proc/{worker.pid}/ns/mnt")
        with worker.gate.permit(worker.pid, "unshare", "capset", "capset"):
            worker.ask("isolate", flags, kept)
        status = processes.read(worker.pid, "status")
        held = processes.field(status, b"CapEff", 16), processes.field(status, b"CapPrm", 16)
        if held != (0, kept) or os.readlink(f"/proc/{worker.pid}/ns/mnt") == before:
            raise Lost("its process did not isolate itself")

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
    """Move this thread alone into a process's mount namespace."""
    if not hasattr(_thread, "unshared"):
        linux.unshare(linux.CLONE_FS)
        _thread.unshared = True
    with open("/proc/self/ns/mnt", "rb", 0) as home, open(f"/proc/{pid}/ns/mnt", "rb", 0) as theirs:
        linux.setns(theirs.fileno())
        try:
            yield
        finally:
            linux.setns(home.fileno())


class PlainSpace(Space):
    """A folder of the host, for where there are no namespaces.

    The branches of an episode take turns at one path, so that a path kept in a variable stays right in a fork.
    """

    def __init__(self, base: str, path: str = "", turn: "threading.Lock | None" = None) -> None:
        self._base, self._path, self._turn = base, path, turn or threading.Lock()
        self.working_folder, self.temporary_folder, self.folders = f"{path}/work", f"{path}/tmp", (path,)
        self._parked: tempfile.TemporaryDirectory[str]

    def branch(self, worker: Handle, files: image.Entry | None) -> Space:
        space = self._blank(new_episode=not files)
        space._parked = tempfile.TemporaryDirectory(dir=self._base, ignore_cleanup_errors=True)
        space.root = os.open(space._parked.name, os.O_RDONLY)
        try:
            space._fill(files)
        except BaseException:
            space.close()
            raise
        return space

    def _blank(self, new_episode: bool) -> "PlainSpace":
        if new_episode:
            return PlainSpace(self._base, f"{self._base}/{os.urandom(6).hex()}")
        return PlainSpace(self._base, self._path, self._turn)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with self._turn:
            os.rename(self._parked.name, self._path)
            try:
                yield
            finally:
                os.rename(self._path, self._parked.name)

    def close(self) -> None:
        os.close(self.root)
        with suppress(RecursionError):
            self._parked.cleanup()
