"""The host's side of a supervisor process, and the sandboxes and snapshots that live in it."""

import errno
import itertools
import os
import select
import signal
import socket
import subprocess
import tempfile
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import IO, Any, NoReturn, TypeVar, get_args

from infotree.errors import ForkError, SandboxError
from infotree.executors import waiting
from infotree.executors.base import Language, Result, Sandbox, Snapshot
from infotree.executors.guest import wire
from infotree.executors.limits import Limits, checked_timeout

_Made = TypeVar("_Made", bound="_Remote")
# Starts a supervisor. Takes the control socket, a log file, and a stack of cleanups to run after the supervisor exits.
Launch = Callable[[int, IO[bytes], ExitStack], "subprocess.Popen[bytes]"]
CLOSED = "the sandbox's executor is closed, or belongs to another process"
VARIABLES = {
    "LANG": "C.UTF-8",
    "PYTHONHASHSEED": "0",  # the order of a set is the same in every run
    "PYTHONDONTWRITEBYTECODE": "1",  # a module rewritten within a second would be read from a stale cache
    "PYTHONUNBUFFERED": "1",
    "PYTHONINTMAXSTRDIGITS": "0",  # or print(3**20000) fails
    "MALLOC_ARENA_MAX": "1",  # each extra arena takes 64 MB of the memory limit
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),  # a fork loses threads
}
"""The environment variables of a sandbox. On a remote machine, set them for `COMMAND`."""


def module_names(preload: Iterable[str]) -> tuple[str, ...]:
    names = tuple(preload)
    if isinstance(preload, str) or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"preload must be a sequence of module names, not {preload!r}")
    return names


class Client(ABC):
    """The base class of connections to a supervisor. Any thread may use a client."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.ids = itertools.count(1)

    def start(self, lease: object = None) -> Sandbox:
        """Start a sandbox. It and its descendants keep `lease` alive until they are closed or garbage-collected."""
        return RemoteSandbox.create(self, "fork", 0, lease)

    def request(self, header: wire.Header, body: bytes = b"", seconds: float = 0) -> tuple[wire.Header, bytes]:
        reply, data = self._exchange(header, body, seconds)
        if "error" in reply:
            _raise(reply, header)
        return reply, data

    @abstractmethod
    def discard(self, key: int) -> None:
        """Close a sandbox or snapshot by its id, without waiting or locking, so that a finalizer may call this."""

    @abstractmethod
    def _exchange(self, header: wire.Header, body: bytes, seconds: float) -> tuple[wire.Header, bytes]:
        """Send a request that takes up to `seconds`, and wait for its reply."""


class ProcessClient(Client):
    """A client of a local supervisor process. Each waiting thread uses one connection, and an idle sandbox none.

    The supervisor exits when the control socket closes, so it cannot outlive this process however that ends.
    """

    def __init__(self, launch: Launch, limits: Limits, patience: float):
        super().__init__(limits)
        self._patience = patience
        self._idle: list[socket.socket] = []
        self._control, theirs = socket.socketpair()
        self._sockets = weakref.WeakSet([self._control, theirs])
        _clients.add(self)
        with theirs, tempfile.TemporaryFile() as log, ExitStack() as left:
            self._process = launch(theirs.fileno(), log, left)
            theirs.close()
            self._stop = weakref.finalize(self, _stop, self._process, self._control, self._idle, left.pop_all())
            try:
                self._await_greeting(time.monotonic() + 300)
            except BaseException as error:
                self.close()
                if not isinstance(error, OSError | ValueError):
                    raise
                log.seek(0)
                raise SandboxError(log.read(4000).decode(errors="replace").strip() or str(error)) from None
        self._control.settimeout(patience)

    def _await_greeting(self, deadline: float) -> None:
        poll = select.poll()
        poll.register(self._control, select.POLLIN)
        while not poll.poll(100) and time.monotonic() < deadline:
            if self._process.poll() is not None:  # bubblewrap died, and its child would wait for it forever
                with suppress(ProcessLookupError):
                    os.killpg(self._process.pid, signal.SIGKILL)
                raise ConnectionError(f"it ended with status {self._process.returncode} while starting")
        wire.receive(self._control, 0, deadline)

    def is_running(self) -> bool:
        return self._stop.alive and self._process.poll() is None

    def close(self) -> None:
        self._stop()

    def _exchange(self, header: wire.Header, body: bytes, seconds: float) -> tuple[wire.Header, bytes]:
        if not self._stop.alive:
            raise SandboxError(CLOSED)
        connection = None
        try:
            connection = self._connect()
            connection.settimeout(self._patience)
            wire.send(connection, header, body)
            most = self.limits.disk if header["op"] == "read" else self.limits.output + 4096
            reply, data = wire.receive(connection, most, time.monotonic() + seconds + self._patience)
        except BaseException as error:
            if connection:
                connection.close()  # which also stops a running call
            if isinstance(error, ConnectionError):  # wait for the supervisor to exit, so that a retry starts another
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(5)
            if isinstance(error, OSError | ValueError):
                raise SandboxError(f"the sandbox's supervisor failed: {error}") from error
            raise
        self._idle.append(connection)
        return reply, data

    def discard(self, key: int) -> None:
        with suppress(OSError):
            self._control.send(wire.CONTROL.pack(key), socket.MSG_NOSIGNAL)

    def _connect(self) -> socket.socket:
        with suppress(IndexError):
            return self._idle.pop()
        ours, theirs = socket.socketpair()
        self._sockets.update((ours, theirs))
        with theirs:
            socket.send_fds(self._control, [wire.CONTROL.pack(0)], [theirs.fileno()])
        return ours

    def _disown(self) -> None:
        """Close a forked child's copies of the sockets, so that it neither stops the supervisor nor keeps it alive."""
        if hasattr(self, "_stop"):
            self._stop.detach()
            self._process.returncode = 0
        for each in list(self._sockets):
            each.close()


_clients: weakref.WeakSet[ProcessClient] = weakref.WeakSet()


def _after_fork() -> None:
    for client in list(_clients):
        client._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _stop(process: subprocess.Popen[bytes], control: socket.socket, idle: list[socket.socket], left: ExitStack) -> None:
    with suppress(OSError):
        control.shutdown(socket.SHUT_RDWR)
    for each in (control, *idle):
        each.close()
    try:
        process.wait(30)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    left.close()


def _raise(reply: wire.Header, request: wire.Header) -> NoReturn:
    number = reply.get("errno")
    if "path" in request and isinstance(number, int) and 0 < number < 4096:
        raise OSError(number, os.strerror(number), request["path"])
    if reply["error"] == "fork":
        raise ForkError(f"the sandbox cannot be forked: {reply.get('reason')}")
    raise SandboxError(f"the sandbox failed: {reply.get('reason')}")


class _Remote:
    def __init__(self, client: Client, lease: object) -> None:
        self._client, self._id, self._lease = client, next(client.ids), lease
        self._discard = weakref.finalize(self, client.discard, self._id)
        self._discard.atexit = False

    @classmethod
    def create(cls: type[_Made], client: Client, op: str, source: int, lease: object = None) -> _Made:
        made = cls(client, lease)
        try:
            client.request({"op": op, "id": source, "new": made._id})
        except BaseException:
            made._discard()
            raise
        return made

    def close(self) -> None:
        if self._discard.detach():
            with suppress(SandboxError):
                self._client.request({"op": "close", "id": self._id})
        self._lease = None

    def __reduce__(self) -> NoReturn:
        raise TypeError("a sandbox or snapshot cannot be copied or pickled; use snapshot() and fork()")

    def _key(self) -> int:
        if not self._discard.alive:
            raise SandboxError("the sandbox or snapshot is closed")
        return self._id


class RemoteSandbox(_Remote, Sandbox):
    def run(self, language: Language, code: str, timeout: float) -> Result:
        if language not in get_args(Language):
            raise ValueError(f"language must be 'python' or 'bash', not {language!r}")
        if not isinstance(code, str):
            raise TypeError(f"code must be a str, not {type(code).__name__}")
        waiting.allow(seconds := checked_timeout(timeout))
        header = {"op": "run", "id": self._key(), "language": language, "timeout": seconds}
        try:
            reply, output = self._client.request(header, code.encode(errors="surrogatepass"), seconds)
            status: Any = reply.get("status")
            if status not in ("ok", "error", "timeout", "crash"):
                raise SandboxError("the sandbox's supervisor sent a reply without a status")
        except BaseException:
            self._discard()  # the call may or may not have taken effect
            raise
        return Result(output.decode(errors="replace"), status, tuple(map(str, reply.get("figures", ()))))

    def write_file(self, path: str, data: bytes) -> None:
        self._client.request({"op": "write", "id": self._key(), "path": _checked(path)}, bytes(memoryview(data)))

    def read_file(self, path: str) -> bytes:
        return self._client.request({"op": "read", "id": self._key(), "path": _checked(path)})[1]

    def snapshot(self) -> Snapshot:
        return RemoteSnapshot.create(self._client, "snapshot", self._key(), self._lease)


class RemoteSnapshot(_Remote, Snapshot):
    def fork(self) -> Sandbox:
        lease = self._lease  # first, since another thread may close this snapshot
        return RemoteSandbox.create(self._client, "fork", self._key(), lease)


def _checked(path: str) -> str:
    """Return the path if it is valid. The model may have chosen it, so a bad path raises an ordinary `OSError`."""
    path = os.fspath(path)
    try:
        encoded = path.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        encoded = b"\0"
    if b"\0" in encoded:
        raise OSError(errno.EINVAL, "A path cannot hold that character", path)
    if len(encoded) > 4096:
        raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG), path[:100])
    return path
