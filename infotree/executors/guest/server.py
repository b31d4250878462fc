"""The supervisor. It serves each of the host's connections in a thread, and stops everything when the host exits."""

import json
import os
import resource
import signal
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from . import container, keeper, landlock, linux, warm, wire
from .errors import Lost, Unforkable
from .gate import Gate
from .mounted import MountedSpace
from .plain import PlainSpace, SpaceConfig
from .spaces import Space
from .states import GuestSandbox, GuestSnapshot, GuestState


class Supervisor:
    """The holder of all sandboxes and snapshots, which carries out the host's requests on them."""

    def __init__(self, warm: GuestSnapshot, limits: dict[str, int]) -> None:
        self._warm, self._limits = warm, limits
        self._states: dict[int, GuestState] = {}

    def listen(self, control: socket.socket) -> None:
        while True:
            record, fds, _, _ = socket.recv_fds(control, wire.CONTROL.size, 1)
            if not record:
                return
            if fds:
                spawn(self._serve, socket.socket(fileno=fds[0]))
            else:
                spawn(self._close, *wire.CONTROL.unpack(record))

    def _serve(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            while True:
                request, body = wire.receive(connection, sys.maxsize)
                reply = self._answer(request, body, connection.fileno())
                try:
                    wire.send(connection, *reply)
                except OSError:  # the host was interrupted, and will never learn of the new sandbox or snapshot
                    self._close(request.get("new"))
                    return
                del body, reply

    def _answer(self, request: wire.Header, body: bytes, host: int) -> tuple[wire.Header, bytes]:
        try:
            return self._carry_out(request, body, host)
        except Unforkable as error:
            return {"error": "fork", "reason": str(error)[:2000]}, b""
        except Exception as error:
            if isinstance(error, OSError) and request["op"] in ("read", "write"):
                return {"error": "file", "errno": error.errno}, b""
            if request["op"] != "fork":  # the sandbox's state is now unknown
                self._close(request.get("id"))
            elif not self._warm.worker.is_alive():
                os.kill(os.getpid(), signal.SIGTERM)  # the host starts another supervisor
            return {"error": "lost", "reason": (str(error) if isinstance(error, Lost) else repr(error))[:2000]}, b""

    def _carry_out(self, request: wire.Header, body: bytes, host: int) -> tuple[wire.Header, bytes]:
        op = request["op"]
        if op == "close":
            self._close(request["id"])
            return {}, b""
        state = self._states.get(request["id"]) if request["id"] else self._warm
        if isinstance(state, GuestSnapshot):
            self._states[request["new"]] = state.fork()
            return {}, b""
        if not isinstance(state, GuestSandbox):
            raise Lost("it died earlier")
        with state.lock:
            if state.closed:
                raise Lost("it is closed")
            if op == "run":
                code = body.decode(errors="surrogatepass")
                return state.run(request["language"], code, request["timeout"], self._limits, host)
            if op == "read":
                return {}, state.read_file(request["path"], self._limits["disk"])
            if op == "write":
                state.write_file(request["path"], body)
            else:
                self._states[request["new"]] = state.snapshot()
            return {}, b""

    def _close(self, key: Any) -> None:
        if state := self._states.pop(key, None):
            with state.lock:
                state.close()


def spawn(target: Callable[..., object], *arguments: object) -> None:
    threading.Thread(target=target, args=arguments, daemon=True).start()


def _fail(failure: threading.ExceptHookArgs) -> None:
    """Stop the supervisor when one of its threads fails, since the host might otherwise hang."""
    traceback.print_exception(failure.exc_value)
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    config = json.loads(sys.argv[1])
    if config["walls"] != "namespaces":
        keeper.fork_with_cleanup(config["folder"], config["control"])
    serve(config)


def _first_space(config: dict[str, Any], stack: ExitStack) -> Space:
    walls, disk = config["walls"], config["limits"]["disk"]
    if walls == "namespaces":  # the kernel cleans up when process 1 of the namespace exits
        return MountedSpace(disk)
    if walls == "container":
        return container.ContainerSpace(container.space_config(disk))
    folder = tempfile.mkdtemp(prefix="infotree-", dir=config["folder"]) if walls == "machine" else config["folder"]
    stack.callback(keeper.clean_up, folder)
    rules = partial(landlock.rules, readable=config["readable"]) if walls == "landlock" else None
    return PlainSpace(SpaceConfig(os.path.realpath(folder), None if walls == "machine" else disk, rules))


def serve(config: dict[str, Any]) -> None:
    """Run the supervisor until the host disconnects.

    `config["walls"]` names the isolation: "namespaces", "landlock", a "container" for each tree, a "machine" for each
    branch, or "none".
    """
    control = socket.socket(fileno=config["control"])
    if not os.path.exists(f"/proc/self/task/{os.getpid()}/children"):
        sys.exit("this kernel does not list a process's children in /proc (CONFIG_PROC_CHILDREN)")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 1)
    os.umask(0)
    if config["walls"] == "namespaces":
        MountedSpace.prepare()
    gate = Gate()
    try:
        worker, listener = warm.start(config, gate)
    except Lost:
        sys.exit(1)  # the worker has already printed the reason
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threading.excepthook = _fail
    sys.setswitchinterval(0.0005)  # every fork waits for the gate's thread
    with ExitStack() as stack:
        space = _first_space(config, stack)
        if listener is not None:
            spawn(gate.serve, listener)
        with suppress(ConnectionError):
            wire.send(control, {})
            Supervisor(GuestSnapshot(worker, space), config["limits"]).listen(control)
    os._exit(0)
