"""The actor that runs on a node, and holds one process's executors, sandboxes and snapshots there."""

import pickle
import threading
from typing import Any

from infotree.errors import InfrastructureError, SandboxError
from infotree.executors.auto import AutoExecutor
from infotree.executors.base import Executor
from infotree.executors.client import CLOSED
from infotree.executors.docker import DockerExecutor
from infotree.executors.ray import janitor


class Service:
    """Serves the requests of one process, on many threads at once.

    Requests and replies are pickles. Ray would wrap exceptions in classes of its own, and refuses some strings.
    """

    def __init__(self) -> None:
        self._janitor: object = None
        self._lock = threading.Lock()
        self._workers: dict[int, Executor | None] = {}  # by session; None once it is closed
        self._held: dict[int, dict[int, Any]] = {}  # the sandboxes and snapshots of each session, by key

    def ping(self) -> None:
        """Answer at once, to show that the node is alive."""

    def serve(self, request: bytes) -> bytes:
        """Carry out a request, and return its value and its exception, of which at least one is None."""
        name, *arguments = pickle.loads(request)
        try:
            return pickle.dumps((getattr(self, f"_{name}")(*arguments), None))
        except Exception as error:
            # A tool shows other exceptions to the model, so pass on only those that a call's arguments can cause.
            is_callers = name == "call" and isinstance(error, OSError | TypeError | ValueError)
            if is_callers or isinstance(error, InfrastructureError):
                return pickle.dumps((None, error))
            return pickle.dumps((None, SandboxError(f"{type(error).__name__}: {error}")))

    def _check(self, session: int, pickled: bytes) -> str:
        worker = self._worker(session, pickled, machine=False)
        worker.check()
        return type(worker).__name__

    def _start(self, session: int, pickled: bytes, machine: bool, key: int) -> str:
        worker = self._worker(session, pickled, machine)
        self._keep(session, key, worker.start_machine() if machine else worker.start())
        return type(worker).__name__

    def _derive(self, session: int, source: int, method: str, key: int) -> None:
        self._keep(session, key, self._call(session, source, method))

    def _call(self, session: int, key: int, method: str, *arguments: Any) -> Any:
        if (resource := self._held.get(session, {}).get(key)) is None:
            raise SandboxError("the sandbox or snapshot is closed")
        return getattr(resource, method)(*arguments)

    def _close(self, session: int, key: int) -> None:
        if (resource := self._held.get(session, {}).pop(key, None)) is not None:
            resource.close()

    def _end(self, session: int) -> None:
        with self._lock:
            worker, self._workers[session] = self._workers.get(session), None
            held = self._held.pop(session, {})
        if worker is not None:
            worker.close()
        held.clear()  # only now, or each would be freed by itself

    def _worker(self, session: int, pickled: bytes, machine: bool) -> Executor:
        with self._lock:
            if session not in self._workers:
                self._workers[session], self._held[session] = pickle.loads(pickled), {}
            if (worker := self._workers[session]) is None:
                raise SandboxError(CLOSED)
        if isinstance(worker, AutoExecutor):
            worker = worker.for_machines if machine else worker.choose()
        if isinstance(worker, DockerExecutor):
            with self._lock:
                self._janitor = self._janitor or janitor.start()
        return worker

    def _keep(self, session: int, key: int, resource: Any) -> None:
        with self._lock:
            if session in self._held:
                self._held[session][key] = resource
                return
        resource.close()
        raise SandboxError(CLOSED)
