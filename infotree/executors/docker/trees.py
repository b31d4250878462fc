"""The containers of the Python tools. Each serves one tree at a time, and is reused once that tree is closed."""

import os
import threading
import weakref
from contextlib import suppress

from infotree.errors import SandboxError
from infotree.executors import stream, waiting
from infotree.executors.base import Sandbox
from infotree.executors.client import CLOSED
from infotree.executors.docker.engine import Container, Engine
from infotree.executors.guest import layout
from infotree.executors.limits import Limits

_DISKS = 16  # how many sandboxes of a tree can have a full disk at once
_STATES = 4096  # processes for the sandboxes and snapshots of a tree, and the threads that serve them


class _Lease:
    """A token that a tree's open sandboxes and snapshots keep alive. Once it is freed, their container is idle."""


class ContainerPool:
    """A pool of containers, which lends one container to each tree."""

    def __init__(
        self, engine: Engine, image: str | None, preload: tuple[str, ...], limits: Limits, cpus: float, network: bool
    ) -> None:
        self._engine, self._image, self._preload = engine, image, preload
        self._limits, self._cpus, self._network = limits, cpus, network
        self._all: weakref.WeakKeyDictionary[stream.StreamClient, Container] = weakref.WeakKeyDictionary()
        self._idle: list[stream.StreamClient] = []
        self._starting = waiting.Slots(os.cpu_count() or 1)  # hundreds starting at once would all time out
        self._lock, self._closed = threading.Lock(), False

    def start(self) -> Sandbox:
        while True:
            if not (client := self._take_idle()):
                with self._starting:
                    if not (client := self._take_idle()):
                        return self._lend(self._launch())
            try:
                return self._lend(client)
            except SandboxError:  # the container died while it was idle
                client.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            running = list(self._all.items())
        for _, container in running:
            container.hang_up()  # signal every container first, so that the engine removes them in parallel
        for client, _ in running:
            client.close()

    def _take_idle(self) -> stream.StreamClient | None:
        with suppress(IndexError):
            while not (client := self._idle.pop()).is_running():
                pass
            return client
        return None

    def _lend(self, client: stream.StreamClient) -> Sandbox:
        lease = _Lease()
        weakref.finalize(lease, self._idle.append, client).atexit = False
        return client.start(lease)

    def _launch(self) -> stream.StreamClient:
        limits, disk = self._limits, _DISKS * self._limits.disk
        files = _DISKS * layout.most_files(limits.disk)
        container = self._engine.start(
            self._engine.image("tree", base=self._image or self._engine.image("python")),
            stream.COMMAND,
            memory=4 * limits.memory + disk + (512 << 20),  # files count as memory, and so do preloaded modules
            processes=limits.processes + _STATES,
            cpus=self._cpus,
            capabilities=["SETUID", "SETGID"],  # needed to give up root, which also drops them
            network=self._network,
            tmpfs={
                layout.ROOT: f"exec,noatime,size={disk},nr_inodes={files},mode=700,uid={layout.USER},gid={layout.USER}",
                "/dev/mqueue": "ro",  # otherwise anyone could write there
            },
            read_only=True,
            shared_memory=False,
            environment=stream.VARIABLES,
            working_dir="/",
        )
        try:
            client = stream.StreamClient(container, {"walls": "container", "preload": self._preload}, limits)
        except SandboxError as error:
            said = container.errors.decode(errors="replace").strip()
            raise SandboxError(f"the container could not start a sandbox: {said or error}") from None
        with self._lock:
            if not self._closed:
                self._all[client] = container
                return client
        client.close()
        raise SandboxError(CLOSED)
