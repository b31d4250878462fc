"""Decides whether a process may fork, send a signal, or change a file or its namespaces, when seccomp asks.

Branches must share a pid namespace, since each is forked from another and pid namespaces nest only 32 deep. So the gate
stops signals between branches instead. It also limits the number of processes, even for root, which is exempt from
RLIMIT_NPROC.
"""

import ctypes
import errno
import fcntl
import os
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from . import attributes, processes, seccomp

_RECEIVE, _SEND = 0xC0502100, 0xC0182101
_QUESTION = struct.Struct("QIIiIQ6Q")
_ANSWER = struct.Struct("QqiI")
_NAMES = {number: name for name, number in seccomp.NUMBERS.items()}


@dataclass
class CallProcesses:
    """The processes of one running call."""

    root: int
    limit: int
    folder: str  # the folder that holds the call's files
    size: int = 1  # an upper bound on its processes and threads, recounted only when it reaches the limit
    too_large: bool = False

    def members(self) -> list[int]:
        return [self.root, *processes.descendants(self.root)]

    def count(self) -> int:
        return sum(len(processes.threads(pid)) for pid in self.members())

    def grow(self, born: bool = False) -> bool:
        """Count one more process or thread, and return whether it fits the limit. `born` means it already exists."""
        if self.size >= self.limit and not self.too_large:
            self.size = self.count() - born
            self.too_large = self.size >= self.limit
        self.size += 1
        return not self.too_large


class Gate:
    """The supervisor's handler of the system calls that the seccomp filter refers to it."""

    def __init__(self) -> None:
        self._families: dict[int, CallProcesses] = {}
        self._permits: dict[int, list[str]] = {}
        self._deciding = threading.Lock()

    @contextmanager
    def watch(self, family: CallProcesses) -> Iterator[None]:
        """Let a call's processes fork and signal each other inside this context."""
        self._families[family.root] = family
        try:
            yield
        finally:
            with self._deciding:  # or a late change could hit the files of the next branch at that path
                del self._families[family.root]

    @contextmanager
    def permit(self, pid: int, *calls: str) -> Iterator[None]:
        """Let a worker make each of these system calls once."""
        self._permits[pid] = list(calls)
        try:
            yield
        finally:
            del self._permits[pid]

    def serve(self, listener: int) -> None:
        while True:
            question = bytearray(_QUESTION.size)
            with suppress(FileNotFoundError, InterruptedError):  # the calling thread was killed or interrupted
                fcntl.ioctl(listener, _RECEIVE, question)
                ticket, thread, _, number, _, _, *arguments = _QUESTION.unpack(question)
                with self._deciding:
                    error = self._decide(thread, _NAMES[number], arguments)
                fcntl.ioctl(listener, _SEND, _ANSWER.pack(ticket, 0, -(error or 0), error is None))

    def _decide(self, thread: int, call: str, arguments: Sequence[int]) -> int | None:
        """Return None to let the system call proceed, or else the errno that it should give (0 for success)."""
        if call in (permits := self._permits.get(thread, [])):
            permits.remove(call)
            return None
        if call == seccomp.BIRTH:
            self._admit(thread)
            return None
        family = self._family(thread)
        if family and call in seccomp.ATTRIBUTES:
            return attributes.change(thread, call, arguments, family.folder)
        if family and call in seccomp.FORKS:
            if family.grow():
                return None
            processes.kill(family.root)
            return errno.EAGAIN
        if not family or call not in seccomp.SIGNALS:
            return errno.EPERM
        first, second = (ctypes.c_int(value).value for value in arguments[:2])
        if first > 0:
            return None if self._family(first) is family else errno.ESRCH
        if call != "kill" or first == 0:
            return None  # each call has a session of its own, so its process groups hold nothing else
        return self._signal_many(family, thread, first, second)

    def _admit(self, thread: int) -> None:
        """Count a new process or thread, and kill it if it is not allowed. It runs no code until this returns."""
        status = processes.read(thread, "status")
        if "clone" in self._permits.get(processes.field(status, b"PPid"), []):
            return  # a new worker
        family = self._family(thread)
        if family and family.grow(born=True):
            return
        if family:
            processes.kill(family.root)
        if processes.field(status, b"Tgid") == thread:
            processes.kill(thread)

    def _family(self, thread: int) -> CallProcesses | None:
        return next(filter(None, map(self._families.get, processes.lineage(thread))), None)

    def _signal_many(self, family: CallProcesses, thread: int, target: int, number: int) -> int | None:
        sender, result = next(processes.lineage(thread), None), errno.ESRCH
        for pid in family.members():
            try:
                if target == -1 and pid != sender:
                    os.kill(pid, number)
                    result = 0
                elif target != -1 and os.getpgid(pid) == -target:
                    return None
            except ProcessLookupError:
                continue
            except OSError as error:
                return error.errno
        return result
