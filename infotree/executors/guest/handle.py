"""The supervisor's side of a worker. The model's code has run in that process, so its replies are not trusted."""

import marshal
import os
import select
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

from . import processes
from .errors import Lost
from .gate import Gate
from .worker import PACKET

PATIENCE = 30.0  # seconds for a worker to answer a command


def channel() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


@dataclass
class UserNamespace:
    """The user namespace that a worker is in."""

    depth: int = 0
    has_snapshot: bool = False
    turn: threading.Lock = field(default_factory=threading.Lock)


class Handle:
    """The supervisor's connection to a worker, which a sandbox and its snapshots may share.

    Hold `lock` from sending a command until its answer arrives, or to keep other threads from sending commands.
    """

    pids: ClassVar[set[int]] = set()  # of all workers; any other process belongs to a call

    def __init__(self, connection: socket.socket, gate: Gate, pid: int = 0) -> None:
        connection.settimeout(PATIENCE)
        self.connection, self.gate, self.pid = connection, gate, pid
        self.lock = threading.RLock()
        self.namespace = UserNamespace()
        self._holders = 1

    def share(self) -> "Handle":
        """Add a reference for a snapshot, so that it takes one more `close` to kill the worker."""
        with self.lock:
            self._holders += 1
            self.namespace.has_snapshot = True
        return self

    def send(self, *command: Any, fd: int | None = None) -> None:
        data = marshal.dumps(command)
        try:
            for start in range(0, len(data), PACKET):
                more = start + PACKET < len(data)
                packet = bytes([more]) + data[start : start + PACKET]
                if more or fd is None:
                    self.connection.send(packet)
                else:
                    socket.send_fds(self.connection, [packet], [fd])
        except OSError as error:
            raise Lost(f"its process is gone ({error})") from None

    def receive(self) -> tuple[str, list[int]]:
        """Return the answer to a command and any descriptor sent with it, or raise the command's `OSError`."""
        try:
            packet, fds, _, _ = socket.recv_fds(self.connection, 4096, 1)
        except OSError as error:
            raise Lost(f"its process did not answer ({error})") from None
        word, _, text = packet.decode(errors="replace").partition(" ")
        if word == "ok":
            return text, fds
        close_all(fds)
        number, _, reason = text.partition(" ")
        if word == "failed" and number.isdecimal():
            raise OSError(int(number), reason.removeprefix(f"[Errno {number}] "))
        raise Lost("its process broke the protocol" if packet else "its process is gone")

    def answer(self) -> str:
        text, fds = self.receive()
        close_all(fds)
        return text

    def ask(self, *command: object, fd: int | None = None) -> str:
        with self.lock:
            self.send(*command, fd=fd)
            return self.answer()

    def copy(self, watch: bool = False) -> "Handle":
        """Fork the worker. With `watch`, the worker can `collect` the copy's exit code until `unwatch`."""
        ours, theirs = channel()
        copy = Handle(ours, self.gate)
        with self.lock:
            try:
                with self.gate.permit(self.pid, "clone"):
                    with theirs:
                        self.send("copy", watch, fd=theirs.fileno())
                    pid = int(copy.answer())
                if pid in self.pids or processes.field(processes.read(pid, "status"), b"PPid") != self.pid:
                    raise Lost("its process named a child that is not its own")
            except (Lost, OSError, ValueError) as error:
                ours.close()
                raise Lost(f"could not fork: {error}") from None
            copy.pid, copy.namespace = pid, self.namespace
            self.pids.add(pid)
        return copy

    def unwatch(self) -> None:
        with self.lock, suppress(Lost):
            self.send("unwatch")

    def kill_strays(self) -> None:
        """Kill the worker's descendants, except for other workers and their descendants."""
        with self.lock:  # a copy that is being made is not yet in `pids`
            processes.kill_descendants(self.pid, self.pids)

    def is_alive(self) -> bool:
        poll = select.poll()
        poll.register(self.connection, select.POLLHUP)
        return not poll.poll(0)

    def close(self) -> None:
        with self.lock:
            self._holders -= 1
            if self._holders:
                return
            if self.is_alive():  # a dead worker's pid may have been reused
                processes.kill(self.pid)
            self.pids.discard(self.pid)
            self.connection.close()


def close_all(fds: list[int]) -> None:
    for fd in fds:
        os.close(fd)
