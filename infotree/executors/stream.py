"""A supervisor on another machine, reached over one ordered stream of bytes.

Run `COMMAND` there with `VARIABLES` set, and give its standard input and output to a `StreamClient`. The guest is sent
over the stream, so the machine needs only Python 3.11 and bash.
"""

import functools
import itertools
import json
import math
import os
import queue
import threading
import time
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

from infotree.errors import SandboxError
from infotree.executors.client import CLOSED, VARIABLES, Client
from infotree.executors.guest import wire
from infotree.executors.limits import Limits

__all__ = ["COMMAND", "VARIABLES", "Stream", "StreamClient"]

_BOOT = """
import sys
if sys.version_info < (3, 11):
    sys.exit("the sandbox needs Python 3.11 or later, and has " + sys.version.split()[0])
import importlib.machinery, json
sources, config = json.loads(sys.stdin.buffer.readline())
class Guest:
    def find_spec(name, *_):
        return importlib.machinery.ModuleSpec(name, Guest, is_package=name == "guest") if name in sources else None
    def create_module(spec):
        return None
    def exec_module(module):
        exec(compile(sources[module.__name__], "<%s>" % module.__name__, "exec"), vars(module))
sys.meta_path.insert(0, Guest)
from guest import relay
sys.meta_path.remove(Guest)
relay.main(config)
"""
COMMAND = ("python3", "-c", _BOOT)
"""The command to run on the remote machine, which needs only Python 3.11 and bash."""
_Reply = tuple[wire.Header, bytes]


class Stream(Protocol):
    """A two-way stream of bytes. One thread reads while another writes. Either may raise once it is broken."""

    def read(self) -> bytes:
        """Wait for more bytes and return them. Return b"" at the end of the stream."""

    def write(self, data: bytes) -> None:
        """Send all the bytes."""

    def close(self) -> None:
        """Close the stream, and wake any `read` that is waiting. Any thread may call this, more than once."""


class StreamClient(Client):
    """Starts the process that runs sandboxes on a remote machine, and talks to it. It ends when the stream does.

    Args:
        stream: The standard input and output of `COMMAND`. It is closed with the client.
        config: `preload`, the modules to import once; and `folder`, where to keep files, or `walls="container"`.
        limits: What each sandbox may use.
        silence: Seconds without a sign of life after which the other end counts as dead.
    """

    def __init__(self, stream: Stream, config: Mapping[str, Any], limits: Limits, silence: float = 120) -> None:
        if not 0 < silence < math.inf:
            raise ValueError(f"silence must be a positive number of seconds, not {silence!r}")
        super().__init__(limits)
        self._transport, self._silence, self._pid = (
            _Transport(stream, max(limits.disk, limits.output + 4096)),
            silence,
            os.getpid(),
        )
        self._tags = itertools.count(1)
        weakref.finalize(self, self._transport.outbox.put, None)
        config = {"walls": "machine", "preload": (), "folder": "/tmp", **config, "limits": asdict(limits)}
        try:
            self._ask(0, json.dumps([_sources(), config]).encode() + b"\n", 300, 300)
        except BaseException:
            self.close()
            raise

    def is_running(self) -> bool:
        return self._pid == os.getpid() and not self._transport.failure

    def close(self) -> None:
        if self._pid == os.getpid():
            self._transport.end(CLOSED)

    def discard(self, key: int) -> None:
        self._transport.outbox.put(wire.pack({"discard": key}))

    def _exchange(self, header: wire.Header, body: bytes, seconds: float) -> _Reply:
        if self._pid != os.getpid():
            raise SandboxError(CLOSED)
        tag = next(self._tags)
        # Allow an extra hour, since a call may queue behind the calls of the episode's other branches.
        return self._ask(tag, wire.pack({**header, "tag": tag}, body), seconds + 3600, self._silence)

    def _ask(self, tag: int, message: bytes, seconds: float, silence: float) -> _Reply:
        transport, start = self._transport, time.monotonic()
        box = transport.boxes[tag] = queue.SimpleQueue()
        try:
            transport.outbox.put(message)
            while not transport.failure:
                with suppress(queue.Empty):
                    if reply := box.get(timeout=min(silence, 1)):
                        return reply
                if time.monotonic() > min(start + seconds, max(start, transport.heard) + silence):
                    transport.end("the sandbox stopped answering")
            raise SandboxError(transport.failure)
        except BaseException:
            transport.outbox.put(wire.pack({"cancel": tag}))  # which also stops a running call
            raise
        finally:
            del transport.boxes[tag]


class _Transport:
    """The reader and writer threads of a stream.

    With a separate writer, Ctrl-C cannot cut a message in two, and a finalizer can send a message.
    """

    def __init__(self, stream: Stream, max_body: int) -> None:
        self.outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.boxes: dict[int, queue.SimpleQueue[_Reply | None]] = {}
        self.failure, self.heard = "", 0.0
        self._stream, self._max_body, self._unread = stream, max_body, bytearray()
        for target in (self._send, self._receive):
            threading.Thread(target=target, name="infotree-stream", daemon=True).start()

    def end(self, reason: str) -> None:
        self.failure = self.failure or reason
        self.outbox.put(None)
        for box in list(self.boxes.values()):
            box.put(None)
        self._stream.close()

    def _send(self) -> None:
        try:
            while (message := self.outbox.get()) is not None:
                self._stream.write(message)
        except Exception as error:
            time.sleep(1)  # let the reader receive what the other end sent before it exited
            self.end(f"the connection to the sandbox was lost: {error}")
        else:
            self.end(CLOSED)

    def _receive(self) -> None:
        try:
            while True:
                header, body = wire.unpack(self._read, self._max_body)
                if box := self.boxes.get(header.get("tag", -1)):
                    box.put((header, body))
        except Exception as error:
            self.end(f"the connection to the sandbox was lost: {error}")

    def _read(self, size: int) -> bytes:
        while len(self._unread) < size:
            if not (part := self._stream.read()):
                raise ConnectionError("its supervisor, or the container, engine or machine that ran it, has stopped")
            self._unread += part
            self.heard = time.monotonic()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data


@functools.cache
def _sources() -> dict[str, str]:
    files = Path(__file__).with_name("guest").glob("*.py")
    return {f"guest.{file.stem}".removesuffix(".__init__"): file.read_text(encoding="utf-8") for file in files}
