"""This process's connection to a Ray cluster, and its actor on each node.

Most of Ray's functions start a new cluster if the process is not connected, so every use checks the connection first.
"""

import atexit
import logging
import os
import pickle
import queue
import random
import signal
import socket
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn
from urllib.parse import urlsplit

from infotree.errors import SandboxError, SandboxLostError
from infotree.executors.ray.service import Service

PATIENCE = 60  # seconds for which a node may leave a ping unanswered
_FIRST_PATIENCE = 600  # the same for a new actor, for which Ray may have to install a runtime environment
THREADS = 256  # requests that an actor serves at once. An async actor has no limit, but takes twice as long for each
_REMEDY = "InfoTree starts no cluster. Run `ray start` on this machine, and set RAY_ADDRESS to the head's HOST:PORT."

_cluster: "Cluster | None" = None
_locks: dict[int, threading.Lock] = {}  # by process id, since a forked child may inherit a held lock


class Node:
    """A node of the cluster, with an actor that starts on first use. Once the actor has ended, requests fail."""

    def __init__(self, cluster: "Cluster", listed: dict[str, Any]) -> None:
        self.id: str = listed["NodeID"]
        self.name = f"Ray node {listed['NodeManagerAddress']} ({self.id[:8]})"
        self.cpus: float = listed["Resources"].get("CPU", 0)
        self.has_gpu = listed["Resources"].get("GPU", 0) > 0
        self.sessions: set[int] = set()  # those that use the actor
        self.trees: weakref.WeakSet[object] = weakref.WeakSet()  # a token for each tree that is open here
        self.last_used = random.SystemRandom().random()  # so that the processes of a job start on different nodes
        self.ending: str | None = None  # why the actor has ended
        self._cluster, self._lock = cluster, threading.Lock()
        self._actor: Any = None
        self._has_answered = False

    def request(self, *request: Any) -> Any:
        """Have the actor carry out a request, and return its value or raise its exception."""
        pickled = pickle.dumps(request)
        try:
            reply = self._wait(self._live_actor().serve.remote(pickled))
        except SandboxError:
            raise
        except Exception as error:  # the request may or may not have taken effect, so nothing there can be trusted
            self._lose(f"{type(error).__name__}: {error}")
        self._has_answered = True
        value, failure = pickle.loads(reply)
        if failure is not None:
            raise failure
        return value

    def end(self, reason: str) -> None:
        """Kill the actor, and with it all its sandboxes."""
        import ray

        with self._lock:
            actor, self._actor, self.ending = self._actor, None, self.ending or reason
        if actor is not None and self._cluster.is_connected():
            with suppress(ray.exceptions.RayError):
                ray.kill(actor)

    def _live_actor(self) -> Any:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        if not self._cluster.is_connected():
            raise SandboxLostError("this process is no longer connected to the sandbox's Ray cluster")
        with self._lock:
            if self.ending:
                raise SandboxLostError(f"{self.name} is lost: {self.ending}")
            if self._actor is None:
                self._actor = self._cluster.service.options(
                    scheduling_strategy=NodeAffinitySchedulingStrategy(self.id, soft=False)
                ).remote()
            return self._actor

    def _wait(self, reply: Any) -> bytes:
        """Wait for as long as the node answers pings. Ray notices a dead node, but not an actor that is stuck."""
        import ray

        ping, silent = None, 0  # counted in waits, so that a pause of this process is not held against the node
        while True:
            with suppress(ray.exceptions.GetTimeoutError):
                return ray.get(reply, timeout=1)
            actor = self._live_actor()
            if ping is None or ray.wait([ping], timeout=0)[0]:
                self._has_answered |= ping is not None
                ping, silent = actor.ping.options(concurrency_group="ping").remote(), 0
            elif (silent := silent + 1) >= (PATIENCE if self._has_answered else _FIRST_PATIENCE):
                self._lose(f"it has not answered for {silent} seconds")

    def _lose(self, reason: str) -> NoReturn:
        self._cluster.lost_at[self.id] = time.monotonic()
        self.end(reason)
        raise SandboxLostError(f"{self.name} is lost: {self.ending}") from None


class Cluster:
    """The nodes of the cluster to which this process is connected. All its Ray executors share them."""

    def __init__(self, address: str | None) -> None:
        import ray

        self.addresses = {None, "auto", address, ray.get_runtime_context().gcs_address}
        self.service = ray.remote(
            num_cpus=0,
            max_restarts=0,
            max_concurrency=THREADS,
            concurrency_groups={"ping": 1},
            enable_task_events=False,
        )(Service)
        self.lock = threading.Lock()  # held to list the nodes, and to change their `sessions` or add to their `trees`
        self.lost_at: dict[str, float] = {}  # by node id
        self.chores: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()  # a finalizer may not call Ray
        self._nodes: dict[str, Node] = {}
        self._listed_at = -float("inf")
        self._pid: int | None = os.getpid()
        self._job = _job()
        threading.Thread(target=self._do_chores, name="infotree-ray", daemon=True).start()
        atexit.register(setattr, self, "_pid", None)  # runs before Ray's own handler disconnects

    def is_connected(self) -> bool:
        return self._pid == os.getpid() and self._job == _job()

    def nodes(self) -> list[Node]:
        """Return the live nodes, as they were at most a second ago. Hold `lock`."""
        import ray

        if not self.is_connected():
            raise SandboxError("this process is no longer connected to its Ray cluster")
        if time.monotonic() - self._listed_at > 1 or any(node.ending for node in self._nodes.values()):
            try:
                listed = [each for each in ray.nodes() if each["Alive"]]
            except Exception as error:
                raise SandboxError(f"Ray's head does not list its nodes: {error}") from error
            known = {key: node for key, node in self._nodes.items() if not node.ending}
            self._nodes = {each["NodeID"]: known.get(each["NodeID"]) or Node(self, each) for each in listed}
            self._listed_at = time.monotonic()
        return list(self._nodes.values())

    def _do_chores(self) -> None:
        while True:
            with suppress(SandboxError):
                self.chores.get()()


def connect(address: str | None) -> Cluster:
    """Return this process's cluster. Join a running one if need be, but never start one."""
    global _cluster
    try:
        import ray
    except ImportError:
        raise SandboxError("The Ray executor needs Ray. Run: pip install 'infotree[ray]'") from None
    with _locks.setdefault(os.getpid(), threading.Lock()):
        if _cluster and _cluster._pid != os.getpid():
            raise SandboxError("Ray does not work in a forked or exiting process. Start processes with 'spawn'.")
        if not (_cluster and _cluster.is_connected()):
            is_new = not ray.is_initialized()
            if is_new:
                _join(address)
            _cluster = Cluster(address if is_new else None)
        if address not in _cluster.addresses:
            connected = ray.get_runtime_context().gcs_address
            raise SandboxError(f"This process is connected to Ray at {connected}, so it cannot use {address} too.")
        return _cluster


def _join(address: str | None) -> None:
    import ray

    if address in (None, "auto"):
        address = os.environ.get("RAY_ADDRESS") or "auto"
    if address == "local":
        raise SandboxError(f"The address 'local' would have Ray start a cluster. {_REMEDY}")
    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        if address != "auto" and "://" not in address:  # Ray would try a wrong address for minutes
            parts = urlsplit(f"//{address}")
            if not (parts.hostname and parts.port):
                raise ValueError("an address has the form HOST:PORT")
            socket.create_connection((parts.hostname, parts.port), timeout=30).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise SandboxError(f"Cannot join a Ray cluster at {address!r}: {error}\n{_REMEDY}") from error
    finally:
        if on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)  # Ray replaces the program's handler


def _job() -> tuple[str, str] | None:
    """Return what identifies the present connection, or None if there is none."""
    import ray

    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()
