"""The E2B executor."""

import json
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from infotree.errors import SandboxError
from infotree.executors.base import Executor, Machine, Sandbox
from infotree.executors.client import VARIABLES, module_names
from infotree.executors.e2b import leftovers, link, relay
from infotree.executors.e2b.fleet import Fleet, Lease
from infotree.executors.e2b.sandbox import E2BMachine, E2BSandbox
from infotree.executors.e2b.service import Service
from infotree.executors.e2b.templates import DefaultTemplate
from infotree.executors.limits import Limits, or_default
from infotree.executors.machine.client import program


class E2BExecutor(Executor):
    """Sandboxes that are each a virtual machine at E2B. It connects on first use, and again after `close`.

    The default template has 2 processors and 4 GiB. Your own needs bash, Python 3.11 or later and the `preload`
    modules. `limits.disk` applies to each file, and a whole machine has only `limits.output`. Forks that are requested
    together share one call, for up to 20 copies. When the plan is full, an episode waits without taking one of
    `tool_threads`.

    An expired sandbox, a lost response or a killed supervisor raises `SandboxError`, and a call is never sent twice. A
    refused snapshot raises `ForkError`. Closing the executor, or the program's exit, removes sandboxes and snapshots.

    Args:
        template: An E2B template of yours, in place of the one in `sandboxes/`.
        preload: Modules that each sandbox imports as it starts.
        limits: What each sandbox may use.
        network: Whether sandboxes can reach the internet.
        lifetime: Seconds after which the service ends a sandbox that this process no longer renews.
        patience: Seconds to keep trying while the service is busy, or at a limit with no other call succeeding.
        api_key: In place of E2B_API_KEY.
        connection: More options for the SDK, such as `domain`, `proxy` or `request_timeout`.
    """

    _queues = True

    def __init__(
        self,
        template: str | None = None,
        *,
        preload: Iterable[str] = ("numpy", "sympy"),
        limits: Limits | None = None,
        network: bool = False,
        lifetime: int = 300,
        patience: float = 120,
        api_key: str | None = None,
        connection: Mapping[str, Any] | None = None,
    ) -> None:
        if type(lifetime) is not int or not 1 <= lifetime <= 86_400:
            raise ValueError(f"lifetime must be a whole number of seconds from 1 to 86400, not {lifetime!r}")
        if not patience > 0:
            raise ValueError(f"patience must be a positive number of seconds, not {patience!r}")
        if not isinstance(network, bool):  # the SDK reads None as "the service's default", which is open
            raise TypeError(f"network must be True or False, not {network!r}")
        if "api_key" in (connection or {}):
            raise ValueError("pass the key as api_key=, not in connection=")
        self.template, self.preload, self.limits = template, module_names(preload), or_default(limits)
        self.network, self.lifetime, self.patience = network, lifetime, patience
        self._api_key, self._connection = api_key, dict(connection or {})
        self._fleet: Fleet | None = None
        self._stock: DefaultTemplate | None = None
        self._locks: dict[int, threading.Lock] = {}

    def start(self) -> Sandbox:
        supervisor = {"walls": "machine", "folder": "/tmp", "preload": self.preload, "limits": asdict(self.limits)}
        with self._new_vm() as lease:
            link.boot(lease, "start", json.dumps({"supervisor": supervisor, "variables": VARIABLES}).encode())
            sandbox = E2BSandbox(lease, self.limits)
            sandbox.begin()
            return sandbox

    def start_machine(self) -> Machine:
        with self._new_vm() as lease:
            link.boot(lease, "start-machine", program(self.limits.output, relay.SOCKET).encode())
            return E2BMachine(lease, self.limits)

    def check(self) -> None:
        with self.start() as sandbox:
            result = sandbox.run("bash", "true", 60)
        if result.status != "ok":
            raise SandboxError(f"bash does not run in the E2B sandbox: {result.output}")

    def remove_leftovers(self) -> list[str]:
        """Remove the sandboxes and snapshots of this host's dead processes, and return their ids."""
        return leftovers.remove(self._connect()[0].service)

    def close(self) -> None:
        if fleet := self._fleet:
            fleet.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fleet": None, "_stock": None, "_locks": {}}

    @contextmanager
    def _new_vm(self) -> Iterator[Lease]:
        fleet, stock = self._connect()
        lease = fleet.create(self.template) if self.template else stock.create()
        try:
            yield lease
        except BaseException:
            lease.close()
            raise

    def _connect(self) -> tuple[Fleet, DefaultTemplate]:
        with self._locks.setdefault(os.getpid(), threading.Lock()):  # a forked child may inherit a held lock
            if not (self._stock and self._fleet and self._fleet.is_open()):
                service = Service(self._api_key, self._connection, self.patience)
                self._fleet = Fleet(service, self.lifetime, self.network)
                self._stock = DefaultTemplate(self._fleet)
            return self._fleet, self._stock
