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

    An image's tag is a hash of its Dockerfile and its base. On top of your image go the user `sandbox`, links for
    `/tmp` and `/home/sandbox`, and bash as `/bin/sh`. Its `ENV` is kept, but not its entry point or user.
    `DOCKER_TLS_VERIFY` and `DOCKER_CERT_PATH` work as for the `docker` command.

    A tree's container may have 16 times `limits.disk` in files, 4 times `limits.memory` plus those files and 512 MiB,
    and 4,096 processes more than `limits.processes`. Beyond that, or if the engine is silent for two minutes, a call
    raises `SandboxError`. No single file may be larger than `limits.disk`.

    A whole machine has the capabilities AUDIT_WRITE, CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID and SETUID. Its
    `execute`, `read_file` (up to 256 MiB) and `write_file` act as root, outside the shell. It forks from a committed
    image if that and the shell's state describe it fully. Otherwise it replays the calls since they last did, which is
    so with a job or an inner shell, extra descriptors or limits, new hard links, sparse files, sockets or extended
    attributes, or any use of `/dev/shm`, `/etc/hosts` or System V IPC. A machine without `/bin/sh` or Python cannot be
    forked. A fork's process ids, inode numbers, change times, uptime, `$RANDOM` and its jobs' memory and age may differ
    unnoticed. A file to which a job keeps appending the same text is adjusted to its length in the source.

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
