"""The Docker executor."""

import importlib
import weakref
from typing import TypeVar

from infotree.executors.base import Executor, Machine, Resource, Sandbox
from infotree.executors.docker.engine import Engine
from infotree.executors.limits import Limits

_Held = TypeVar("_Held", bound=Resource)


class DockerExecutor(Executor):
    """Python sandboxes that share one container for each tree, and whole machines with a container each.

    Args:
        image: An image of yours, in place of those in `sandboxes/`.
        limits: What each sandbox may use.
        cpus: The processor time of each container, in processors.
        network: Whether containers join Docker's default network.
    """

    def __init__(
        self, image: str | None = None, *, limits: Limits | None = None, cpus: float = 1.0, network: bool = False
    ) -> None:
        self.image, self.limits, self.cpus, self.network = image, limits or Limits(), cpus, network
        self.engine = Engine()
        self._held: weakref.WeakSet[Resource] = weakref.WeakSet()

    def start(self) -> Sandbox:
        return self.start_machine()

    def start_machine(self) -> Machine:
        machine: Machine = importlib.import_module("infotree.executors.docker.machine").start_machine(self)
        return machine

    def adopt(self, resource: _Held) -> _Held:
        """Have `close` close this too, unless it has been collected by then."""
        self._held.add(resource)
        return resource

    def check(self) -> None:
        self.engine.api

    def close(self) -> None:
        for each in list(self._held):
            each.close()
