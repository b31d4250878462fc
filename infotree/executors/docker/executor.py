"""The Docker executor."""

import math
import os
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar

from infotree.errors import SandboxError
from infotree.executors.base import Executor, Machine, Resource, Sandbox
from infotree.executors.client import module_names
from infotree.executors.docker.engine import Engine
from infotree.executors.docker.machine import start_machine
from infotree.executors.docker.trees import ContainerPool
from infotree.executors.limits import Limits, or_default

_Held = TypeVar("_Held", bound=Resource)


class DockerExecutor(Executor):
    """Runs sandboxes in Docker. A tree's Python sandboxes share one container, and each whole machine has its own.

    Args:
        image: An image of yours, in place of those in `sandboxes/`.
        preload: Modules imported once for each tree's container: NumPy and SymPy, or none with an image of yours.
        limits: What each sandbox may use.
        cpus: The processor time of each container, in processors.
        network: Whether containers join Docker's default network.
    """

    def __init__(
        self,
        image: str | None = None,
        *,
        preload: Iterable[str] | None = None,
        limits: Limits | None = None,
        cpus: float = 1.0,
        network: bool = False,
    ) -> None:
        if image is not None and not (isinstance(image, str) and image):
            raise TypeError(f"image must be the name of a Docker image, not {image!r}")
        if isinstance(cpus, bool) or not isinstance(cpus, int | float) or not 0.01 <= cpus < math.inf:
            raise ValueError(f"cpus must be a number of at least 0.01, not {cpus!r}")
        if not isinstance(network, bool):  # "none" would count as true
            raise TypeError(f"network must be True or False, not {network!r}")
        if preload is None:
            preload = () if image else ("numpy", "sympy")
        self.image, self.preload, self.limits = image, module_names(preload), or_default(limits)
        self.cpus, self.network = cpus, network
        self.engine = Engine()
        # Keyed by process id, so that a forked child neither uses nor closes its parent's containers.
        self._trees: dict[int, ContainerPool] = {}
        self._held: dict[int, weakref.WeakValueDictionary[int, Resource]] = {}

    def start(self) -> Sandbox:
        if not (trees := self._trees.get(os.getpid())):
            trees = ContainerPool(self.engine, self.image, self.preload, self.limits, self.cpus, self.network)
            trees = self._trees.setdefault(os.getpid(), trees)
        return trees.start()

    def start_machine(self) -> Machine:
        return start_machine(self)

    def variant(self, image: str, limits: Limits, cpus: float, network: bool) -> "DockerExecutor":
        """Return an executor with other settings on the same connection. Closing `self` closes its machines too."""
        other = DockerExecutor(image, limits=limits, cpus=cpus, network=network)
        other.engine, other._held = self.engine, self._held
        return other

    def adopt(self, resource: _Held) -> _Held:
        """Register a resource for `close` to close, unless it has been garbage-collected by then."""
        self._held.setdefault(os.getpid(), weakref.WeakValueDictionary())[id(resource)] = resource
        return resource

    def check(self) -> None:
        with self.start() as sandbox:
            result = sandbox.run("bash", "true", 60)
        if result.status != "ok":
            raise SandboxError(f"bash does not run in the container: {result.output}")

    def close(self) -> None:
        if trees := self._trees.pop(os.getpid(), None):
            trees.close()
        held = self._held.pop(os.getpid(), None)
        for reference in reversed(held.valuerefs() if held else []):  # remove a container before its image
            if (resource := reference()) is not None:
                resource.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_trees": {}, "_held": {}}
