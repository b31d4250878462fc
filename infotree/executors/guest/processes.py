"""Finding, measuring and ending processes through /proc. Any of them may exit at any moment."""

import errno
import os
import select
import signal
import time
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress

from . import linux
from .errors import Lost

_PIDFD_OPEN = 434  # on every architecture; some builds of Python lack `os.pidfd_open`


def read(pid: int, name: str) -> bytes:
    """Return the contents of /proc/PID/NAME, or b"" if the process is gone."""
    try:
        fd = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)  # `open` would make twice the system calls
        try:
            return b"".join(iter(lambda: os.read(fd, 1 << 16), b""))
        finally:
            os.close(fd)
    except OSError:
        return b""


def field(text: bytes, name: bytes, base: int = 10) -> int:
    """Return the number on the line that starts with `name:`, or 0 if there is no such line."""
    _, found, rest = (b"\n" + text).partition(b"\n" + name + b":")
    return int(rest.split(None, 1)[0], base) if found else 0


def threads(pid: int) -> list[str]:
    try:
        return os.listdir(f"/proc/{pid}/task")
    except OSError:
        return []


def children(pid: int) -> list[int]:
    return [int(child) for thread in threads(pid) for child in read(pid, f"task/{thread}/children").split()]


def descendants(pid: int, spared: Container[int] = ()) -> list[int]:
    """Return a process's descendants, parents first. Skip the processes in `spared` and their descendants."""
    found = [pid]
    for parent in found:
        found += [child for child in children(parent) if child not in spared]
    return found[1:]


def lineage(thread: int) -> Iterator[int]:
    """Yield the pid of a thread's process, then the pids of its ancestors. A pid may be repeated."""
    for _ in range(200):
        pid = thread
        while pid not in (0, 1, os.getpid()) and (status := read(pid, "status")):
            yield field(status, b"Tgid")
            pid = field(status, b"PPid")
        if pid in (0, 1, os.getpid(), thread):
            return
        time.sleep(0.0005)  # an ancestor is exiting, and its children are about to get a new parent


@contextmanager
def exit_signal(pid: int) -> Iterator[int | None]:
    """Yield a descriptor that becomes readable when the process exits.

    Yield None if the process is already gone or the system has no pidfd.
    """
    try:
        fd = linux.syscall(_PIDFD_OPEN, pid, 0)
    except OSError as error:
        # The last two come from an old kernel, or a container's filter.
        if error.errno not in (errno.ESRCH, errno.ENOENT, errno.EINVAL, errno.ENOSYS, errno.EPERM):
            raise
        fd = None
    try:
        yield fd
    finally:
        if fd is not None:
            os.close(fd)


def is_running(pid: int) -> bool:
    """Return whether a process has yet to finish exiting.

    /proc is only the fallback, because it may hide a process that still has children.
    """
    with exit_signal(pid) as exited:
        if exited is None:
            status = read(pid, "status")
            return bool(status) and (b"\nState:\tZ" not in status or field(status, b"Threads") > 1)
        poll = select.poll()
        poll.register(exited, select.POLLIN)
        return not poll.poll(0)


def memory(pids: list[int]) -> int:
    """Return the bytes that these processes use, dividing each shared page among the processes that share it."""
    return 1024 * sum(field(read(pid, "smaps_rollup"), b"Pss") for pid in pids)


def kill(pid: int, number: int = signal.SIGKILL) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def kill_descendants(pid: int, spared: Container[int] = ()) -> None:
    """Kill a process's descendants, except the `spared` subtrees, and wait until they are dead.

    `pid` must be a subreaper, so that orphans stay below it.
    """
    deadline = time.monotonic() + 30
    dead: list[int] = []
    # A walk can miss a process that is reparented meanwhile, so only a repeated result counts.
    while (found := descendants(pid, spared)) and found != dead:
        dead = [child for child in found if not is_running(child)]
        for child in found:
            kill(child)
        if time.monotonic() > deadline:
            raise Lost("the processes of a call did not die")
        time.sleep(0.0005)
