"""A Ray executor between its first use and `close`: where its trees go, and the sandboxes that it hands out."""

import itertools
import logging
import math
import os
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

from infotree.errors import SandboxError
from infotree.executors import waiting
from infotree.executors.base import Executor, Exit, Language, Machine, Result, Sandbox, Snapshot
from infotree.executors.client import CLOSED
from infotree.executors.limits import checked_timeout
from infotree.executors.ray.cluster import Cluster, Node

logger = logging.getLogger(__name__)

_Made = TypeVar("_Made", bound="_Handle")
_AVOID = 60  # seconds for which a node that has failed is used only if all others fail too
_keys = itertools.count()


class Session:
    """Starts each tree on the node with the fewest open trees for its processors, or on the next if that fails."""

    def __init__(self, cluster: Cluster, worker: Executor, gpu_nodes: bool) -> None:
        from ray import cloudpickle  # which can also send a class that the user's script defines

        self.cluster, self.key = cluster, next(_keys)
        self._worker, self._gpu_nodes = cloudpickle.dumps(worker), gpu_nodes
        self._used: set[Node] = set()
        self._failed_at: dict[str, float] = {}  # by node id
        self._kinds: dict[bool, str] = {}  # the class that serves sandboxes, and the one that serves machines
        self._finalizer = weakref.finalize(self, cluster.chores.put, partial(_end, cluster, self.key, self._used))
        self._finalizer.atexit = False

    @property
    def is_open(self) -> bool:
        return self._finalizer.alive

    def start(self, kind: type[_Made]) -> _Made:
        machine, failures = issubclass(kind, Machine), dict[str, str]()
        while True:
            with self.cluster.lock:
                if not (nodes := [node for node in self._nodes() if node.id not in failures]):
                    raise _no_node(list(failures.values()))
                tree = _Tree(self, self._use(min(nodes, key=self._rank)))
            made = kind(tree)
            try:
                self._agree(machine, made._request("start", self._worker, machine, made._key))
                return made
            except SandboxError as error:
                failures[tree.node.id] = self._note_failure(tree.node, error)
                made._discard()

    def check(self) -> None:
        """Try every node, warn of those that do not work, and raise `SandboxError` if none does."""

        def failure_of(node: Node) -> str | None:
            try:
                self._agree(False, node.request("check", self.key, self._worker))
            except SandboxError as error:
                return self._note_failure(node, error)
            return None

        with self.cluster.lock:
            nodes = [self._use(node) for node in self._nodes()]
        with ThreadPoolExecutor(64) as pool:
            failures = list(filter(None, pool.map(failure_of, nodes)))
        if len(failures) == len(nodes):
            raise _no_node(failures)

    def close(self) -> None:
        if self._finalizer.detach() and self.cluster.is_connected():
            _end(self.cluster, self.key, self._used)

    def _nodes(self) -> list[Node]:
        if not self.is_open:
            raise SandboxError(CLOSED)
        return [node for node in self.cluster.nodes() if node.cpus > 0 and (self._gpu_nodes or not node.has_gpu)]

    def _rank(self, node: Node) -> tuple[bool, float, float]:
        failed_at = max(times.get(node.id, -math.inf) for times in (self._failed_at, self.cluster.lost_at))
        return time.monotonic() - failed_at < _AVOID, (len(node.trees) + 1) / node.cpus, node.last_used

    def _use(self, node: Node) -> Node:
        node.sessions.add(self.key)
        node.last_used = time.monotonic()
        self._used.add(node)
        return node

    def _agree(self, machine: bool, kind: str) -> None:
        """Refuse a node on which "auto" means another executor, whose packages would give other rewards."""
        if kind != (first := self._kinds.setdefault(machine, kind)):
            raise SandboxError(f"it would use {kind}, and another node uses {first}. Name one as the worker.")

    def _note_failure(self, node: Node, error: SandboxError) -> str:
        failure = str(error) if node.name in str(error) else f"{node.name}: {error}"
        if node.id not in self._failed_at and self.is_open:
            logger.warning("No sandbox starts on %s", failure)
        self._failed_at[node.id] = time.monotonic()
        return failure


def _no_node(failures: list[str]) -> SandboxError:
    if not failures:
        return SandboxError("No live Ray node can take sandboxes. One needs a CPU, and with gpu_nodes=False no GPU.")
    return SandboxError(f"No sandbox starts on any of {len(failures)} node(s). The last was {failures[-1]}")


def _end(cluster: Cluster, session: int, used: set[Node]) -> None:
    """Close the session's executor on each node, and end the actors that no other session uses."""
    with cluster.lock:
        nodes = list(used)
    for node in nodes:
        with suppress(SandboxError):
            node.request("end", session)
        with cluster.lock:
            node.sessions.discard(session)
            if not node.sessions:
                node.end(CLOSED)


class _Tree:
    """What one `start` and all its forks share. It counts towards its node's load until the last of them is closed."""

    def __init__(self, session: Session, node: Node) -> None:
        self.session, self.node = session, node
        node.trees.add(self)


class _Handle:
    def __init__(self, tree: _Tree) -> None:
        self._tree: _Tree | None = tree
        self._key = next(_keys)
        self._free = partial(tree.node.request, "close", tree.session.key, self._key)
        self._finalizer = weakref.finalize(self, tree.session.cluster.chores.put, self._free)
        self._finalizer.atexit = False

    def close(self) -> None:
        if self._finalizer.detach():
            with suppress(SandboxError):
                self._free()
        self._tree = None

    def __reduce__(self) -> NoReturn:
        raise TypeError("a sandbox or snapshot cannot be copied or pickled; use snapshot() and fork()")

    def _discard(self) -> None:
        """Close this without waiting for the node."""
        self._finalizer()
        self._tree = None

    def _open_tree(self) -> _Tree:
        if (tree := self._tree) is None:
            raise SandboxError("the sandbox or snapshot is closed")
        if not tree.session.is_open:
            raise SandboxError(CLOSED)
        return tree

    def _request(self, name: str, *arguments: Any) -> Any:
        tree = self._open_tree()
        return tree.node.request(name, tree.session.key, *arguments)

    def _derive(self, method: str, made: _Made) -> _Made:
        self._request("derive", self._key, method, made._key)
        return made


class RaySandbox(_Handle, Sandbox):
    def run(self, language: Language, code: str, timeout: float) -> Result:
        waiting.allow(checked_timeout(timeout))
        return self._call("run", language, code, timeout)

    def write_file(self, path: str, data: bytes) -> None:
        self._call("write_file", os.fspath(path), bytes(memoryview(data)))

    def read_file(self, path: str) -> bytes:
        return self._call("read_file", os.fspath(path))

    def snapshot(self) -> Snapshot:
        return self._derive("snapshot", _Snapshot(self._open_tree(), type(self)))

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return self._request("call", self._key, method, *arguments)
        except (KeyboardInterrupt, SystemExit):
            self._discard()  # the call may still be running
            raise


class RayMachine(RaySandbox, Machine):
    def execute(self, argv: Sequence[str], timeout: float) -> Exit:
        return self._call("execute", argv, timeout)


class _Snapshot(_Handle, Snapshot):
    def __init__(self, tree: _Tree, kind: type[RaySandbox]) -> None:
        super().__init__(tree)
        self._kind = kind

    def fork(self) -> Sandbox:
        return self._derive("fork", self._kind(self._open_tree()))
