"""Starts a supervisor, and carries all of the host's connections to it over standard input and output.

A request has a `tag`, which its reply repeats. `cancel` aborts a request, and `discard` closes a sandbox or snapshot.
The supervisor exits when standard input closes, and this process exits when the supervisor does.
"""

import os
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any, NoReturn

from . import container, server, wire

_HEARTBEAT_SECONDS = 5  # seconds between heartbeats while a request is pending


class Relay:
    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._idle: list[socket.socket] = []
        self._busy: dict[int, socket.socket] = {}
        self._writing = threading.Lock()

    def greet(self) -> None:
        """Tell the host when the supervisor is ready."""
        with suppress(ConnectionError):
            wire.receive(self._control, 0)
            self.write({"tag": 0})

    def listen(self) -> None:
        while True:
            header, body = wire.unpack(_read, sys.maxsize)
            if "discard" in header:
                self._control.sendall(wire.CONTROL.pack(header["discard"]))
            elif "cancel" in header:
                if connection := self._busy.pop(header["cancel"], None):
                    with suppress(OSError):
                        connection.shutdown(socket.SHUT_RDWR)
            else:
                connection = self._busy[header["tag"]] = self._connect()
                server.spawn(self._forward, connection, header, body)

    def beat(self) -> None:
        while True:
            time.sleep(_HEARTBEAT_SECONDS)
            if self._busy:
                self.write({})

    def write(self, header: wire.Header, body: bytes = b"") -> None:
        with self._writing:
            sys.stdout.buffer.write(wire.pack(header, body))
            sys.stdout.buffer.flush()

    def _connect(self) -> socket.socket:
        if self._idle:
            return self._idle.pop()
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self._control, [wire.CONTROL.pack(0)], [theirs.fileno()])
        return ours

    def _forward(self, connection: socket.socket, header: wire.Header, body: bytes) -> None:
        try:
            wire.send(connection, header, body)
            reply, data = wire.receive(connection, sys.maxsize)
        except OSError:  # the request was cancelled, or the supervisor and this process are exiting
            connection.close()
            return
        if self._busy.pop(header["tag"], None):
            self._idle.append(connection)
            self.write({**reply, "tag": header["tag"]}, data)
        else:
            connection.close()


def _read(size: int) -> bytes:
    if len(data := sys.stdin.buffer.read(size)) < size:
        raise ConnectionError("the host has gone")
    return data


def _become_supervisor(config: dict[str, Any]) -> NoReturn:
    try:
        os.dup2(os.open(os.devnull, os.O_RDWR), 0)
        os.dup2(2, 1)
        server.serve(config)
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr, flush=True)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _exit_after(pid: int) -> NoReturn:
    os._exit(os.waitpid(pid, 0)[1] != 0)


def _fail(failure: threading.ExceptHookArgs) -> NoReturn:
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main(config: dict[str, Any]) -> NoReturn:
    if config["walls"] == "container":
        container.enter()
    control, theirs = socket.socketpair()
    if (pid := os.fork()) == 0:
        control.close()
        _become_supervisor({**config, "control": theirs.fileno()})
    theirs.close()
    threading.excepthook = _fail
    relay = Relay(control)
    server.spawn(_exit_after, pid)
    server.spawn(relay.beat)
    server.spawn(relay.greet)
    with suppress(ConnectionError):
        relay.listen()
    control.shutdown(socket.SHUT_RDWR)
    time.sleep(10)  # give the supervisor time to clean up
    os._exit(1)
