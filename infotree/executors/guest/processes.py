"""Finding, measuring and ending processes through /proc. Any of them may exit at any moment."""

import os
import signal
import time
from collections.abc import Container, Iterator
from contextlib import suppress

from .errors import Lost


def read(pid: int, name: str) -> bytes:
    """A file of a process, or nothing if the process is gone."""
    try:
        with open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
            return file.readall()
    except OSError:
        return b""


def field(text: bytes, name: bytes, base: int = 10) -> int:
    """The number on the line `name:`, or 0."""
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
    """Parents come first. Those in `spared` are left out, with everything below them."""
    found = [pid]
    for parent in found:
        found += [child for child in children(parent) if child not in spared]
    return found[1:]


def lineage(thread: int) -> Iterator[int]:
    """The process of a thread, then its ancestors."""
    while thread > 1 and (status := read(thread, "status")):
        yield field(status, b"Tgid")
        thread = field(status, b"PPid")


def is_running(pid: int) -> bool:
    status = read(pid, "status")
    return bool(status) and (b"\nState:\tZ" not in status or field(status, b"Threads") > 1)


def memory(pids: list[int]) -> int:
    """Bytes in use, with each shared page divided among those who share it."""
    return 1024 * sum(field(read(pid, "smaps_rollup"), b"Pss") for pid in pids)


def kill(pid: int, number: int = signal.SIGKILL) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def kill_descendants(pid: int, spared: Container[int] = ()) -> None:
    """Kill them and wait until they are dead. `pid` must be a subreaper, so that orphans stay below it."""
    deadline = time.monotonic() + 30
    dead: list[int] = []
    # A walk can miss a process that changes parent under it, so only a repeated result counts.
    while (found := descendants(pid, spared)) and found != dead:
        dead = [child for child in found if not is_running(child)]
        for child in found:
            kill(child)
        if time.monotonic() > deadline:
            raise Lost("the processes of a call did not die")
        time.sleep(0.0005)
