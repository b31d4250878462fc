"""The Ray executor."""

import os
import threading
from collections.abc import Callable
from typing import Any

from infotree.executors.auto import AutoExecutor
from infotree.executors.base import Executor, Machine, Sandbox
from infotree.executors.docker import DockerExecutor
from infotree.executors.limits import Limits
from infotree.executors.local import LandlockExecutor, LocalExecutor, UnsafeExecutor
from infotree.executors.ray.cluster import connect
from infotree.executors.ray.session import RayMachine, RaySandbox, Session

_WORKERS: dict[str, Callable[[], Executor]] = {
    "auto": lambda: AutoExecutor(LocalExecutor(), DockerExecutor(), LandlockExecutor()),
    "local": LocalExecutor,
    "docker": DockerExecutor,
    "landlock": LandlockExecutor,
    "unsafe": UnsafeExecutor,
}


class RayExecutor(Executor):
    """Runs another executor on the nodes of a Ray cluster. Sandboxes are spread out, and a fork stays with its source.

    It joins a running cluster on first use, and never starts one.

    The trainer's machine must be a node. Each trainer process counts only its own trees, reserves none of Ray's
    resources, and runs up to 256 calls at once on a node. A node that joins is used within a second, but the autoscaler
    is not asked for any. A node on which no sandbox starts is tried last for a minute, and one on which "auto" chooses
    otherwise than on the first is not used. An `image` or a whole machine uses each node's own Docker engine. A node
    that crashes keeps its snapshot images, which have the label `infotree.owner`.

    Args:
        address: The head's "HOST:PORT". By default it is the cluster to which this process is connected, or else
            `RAY_ADDRESS`, or else the cluster that runs on this machine.
        worker: What runs the sandboxes on each node: a name, or an executor of which each node gets a copy.
        gpu_nodes: Whether sandboxes may run on nodes that have a GPU.
    """

    def __init__(self, address: str | None = None, *, worker: str | Executor = "auto", gpu_nodes: bool = True) -> None:
        if address is not None and not (isinstance(address, str) and address):
            raise TypeError(f"address must be the HOST:PORT of a Ray cluster's head, not {address!r}")
        if address == "local":
            raise ValueError("address='local' would have Ray start a cluster. Start one yourself with `ray start`.")
        if isinstance(worker, str) and worker not in _WORKERS:
            raise ValueError(f"unknown worker {worker!r}; choose from {', '.join(map(repr, _WORKERS))}")
        if not isinstance(worker, str | Executor) or isinstance(worker, RayExecutor):
            raise TypeError(f"worker must be a name, or a local or Docker executor, not {worker!r}")
        if isinstance(worker, Executor) and worker._queues:
            raise TypeError(f"worker must be a local or Docker executor. Use {type(worker).__name__} without Ray.")
        if not isinstance(gpu_nodes, bool):
            raise TypeError(f"gpu_nodes must be True or False, not {gpu_nodes!r}")
        self.address, self.gpu_nodes = address, gpu_nodes
        self.worker = _WORKERS[worker]() if isinstance(worker, str) else worker
        self._session: Session | None = None
        self._variants: dict[tuple[str, Limits], RayExecutor] = {}  # by image and limits
        self._locks: dict[int, threading.Lock] = {}

    def start(self) -> Sandbox:
        return self._connect().start(RaySandbox)

    def start_machine(self) -> Machine:
        return self._connect().start(RayMachine)

    def check(self) -> None:
        self._connect().check()

    def close(self) -> None:
        with self._lock():
            session, self._session = self._session, None
        for each in (*self._variants.values(), session):
            if each is not None:
                each.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_session": None, "_variants": {}, "_locks": {}}

    def _with_image(self, image: str, limits: Limits | None = None) -> "RayExecutor":
        """Return an executor that runs this image on the same nodes. Closing `self` closes it too."""
        docker = self.worker.for_machines if isinstance(self.worker, AutoExecutor) else self.worker
        if not isinstance(docker, DockerExecutor) or docker.image not in (None, image):
            raise ValueError(f'image={image!r} needs a RayExecutor whose worker is "auto", or Docker with no image')
        key = image, limits or docker.limits
        if key == (docker.image, docker.limits):
            return self
        if key not in self._variants:
            worker = DockerExecutor(image, limits=key[1], cpus=docker.cpus, network=docker.network)
            self._variants.setdefault(key, RayExecutor(self.address, worker=worker, gpu_nodes=self.gpu_nodes))
        return self._variants[key]

    def _lock(self) -> threading.Lock:
        return self._locks.setdefault(os.getpid(), threading.Lock())  # a forked child may inherit a held lock

    def _connect(self) -> Session:
        cluster = connect(self.address)
        with self._lock():
            if self._session is None or self._session.cluster is not cluster:
                self._session = Session(cluster, self.worker, self.gpu_nodes)
            return self._session
