"""Starts copies of a snapshot. Concurrent requests share one call to E2B's fork."""

import threading
from concurrent.futures import Future
from contextlib import suppress

from infotree.executors.e2b.fleet import Lease
from infotree.executors.e2b.service import ServiceError

_MOST = 20  # copies that one fork can make


class ForkBatcher:
    """A source of copies of one snapshot, which batches concurrent requests.

    The first caller starts a machine from the snapshot. Before using it, that caller forks it for the callers who
    arrived in the meantime.
    """

    def __init__(self, snapshot: Lease) -> None:
        self._snapshot = snapshot
        self._lock = threading.Lock()
        self._waiting: list[Future[Lease | None]] | None = None

    def copy(self) -> Lease:
        self._snapshot.check()
        share: Future[Lease | None] = Future()
        waiting: list[Future[Lease | None]] = []
        copies: list[Lease] = []
        try:
            with self._lock:
                if self._waiting is not None and len(self._waiting) < _MOST:
                    self._waiting.append(share)
                else:
                    self._waiting = waiting
                first = self._waiting is waiting
            if not first:
                return share.result() or self._create()  # a copy that failed is made from the snapshot instead
            made = self._create()
            self._stop_gathering(waiting)
            if waiting:
                with suppress(ServiceError):
                    copies = made.fleet.fork(made, len(waiting))
            return made
        finally:
            self._stop_gathering(waiting)
            for each in waiting:
                each.set_result(copies.pop() if copies else None)

    def _create(self) -> Lease:
        self._snapshot.check()
        return self._snapshot.fleet.create(self._snapshot.item.id)

    def _stop_gathering(self, waiting: list[Future[Lease | None]]) -> None:
        with self._lock:
            if self._waiting is waiting:
                self._waiting = None
