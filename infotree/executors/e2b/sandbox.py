"""Sandboxes, whole machines and their snapshots. Each is one virtual machine, which the service copies whole."""

import io
from collections.abc import Callable
from typing import NoReturn

from infotree.errors import ForkError, SandboxError
from infotree.executors.base import Sandbox, Snapshot
from infotree.executors.client import Client, RemoteSandbox
from infotree.executors.e2b import link
from infotree.executors.e2b.fleet import Lease
from infotree.executors.e2b.forks import ForkBatcher
from infotree.executors.e2b.service import ServiceError
from infotree.executors.guest import wire
from infotree.executors.limits import Limits
from infotree.executors.machine.client import ServedMachine


class _Client(Client):
    """A client of the supervisor in one virtual machine.

    That supervisor holds one sandbox, whose id is 1 in every copy of the machine.
    """

    def __init__(self, lease: Lease, limits: Limits) -> None:
        super().__init__(limits)
        self._lease = lease

    def discard(self, key: int) -> None:
        self._lease.abandon()

    def _exchange(self, header: wire.Header, body: bytes, seconds: float) -> tuple[wire.Header, bytes]:
        most = self.limits.disk if header["op"] == "read" else self.limits.output + 4096
        reply = io.BytesIO(link.exchange(self._lease, "call", wire.pack(header, body), seconds, most))

        def read(size: int) -> bytes:
            if len(data := reply.read(size)) < size:
                raise ValueError("its reply was cut off")
            return data

        try:
            return wire.unpack(read, most)
        except ValueError as error:
            self._lease.abandon()
            raise SandboxError(f"the sandbox's supervisor failed: {error}") from None


class E2BSandbox(RemoteSandbox):
    def __init__(self, lease: Lease, limits: Limits) -> None:
        super().__init__(_Client(lease, limits), None)
        self._vm = lease

    def begin(self) -> None:
        """Start the episode, in a machine that has just booted."""
        self._client.request({"op": "fork", "id": 0, "new": self._key()})

    def snapshot(self) -> Snapshot:
        limits = self._client.limits
        return E2BSnapshot(self._vm, lambda lease: E2BSandbox(lease, limits))

    def close(self) -> None:
        self._vm.close()


class E2BMachine(ServedMachine):
    def __init__(self, lease: Lease, limits: Limits) -> None:
        self._vm, self._limits = lease, limits

    def snapshot(self) -> Snapshot:
        limits = self._limits
        return E2BSnapshot(self._vm, lambda lease: E2BMachine(lease, limits))

    def close(self) -> None:
        self._vm.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a machine cannot be copied or pickled; use snapshot() and fork()")

    def _exchange(self, request: bytes, timeout: float) -> bytes:
        most = 2 * self._limits.disk + 12 * self._limits.output  # a file in base64, or two outputs escaped as JSON
        return link.exchange(self._vm, "call-machine", request, timeout, most)


class E2BSnapshot(Snapshot):
    """An E2B snapshot, which includes memory. `wrap` turns a machine started from the snapshot into a sandbox."""

    def __init__(self, source: Lease, wrap: Callable[[Lease], Sandbox]) -> None:
        source.check()
        try:
            self._lease = source.fleet.snapshot(source)
        except ServiceError as error:
            if error.status in (409, 422):  # the sandbox exists, but its state cannot be saved
                raise ForkError(f"the sandbox cannot be forked: {error}") from None
            raise
        self._batcher, self._wrap = ForkBatcher(self._lease), wrap

    def fork(self) -> Sandbox:
        return self._wrap(self._batcher.copy())

    def close(self) -> None:
        self._lease.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a snapshot cannot be copied or pickled; use fork()")
