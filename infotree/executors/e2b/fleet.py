"""Creates, renews and removes the sandboxes and snapshots that one executor holds at E2B."""

import atexit
import logging
import os
import queue
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from infotree.errors import SandboxError
from infotree.executors import waiting
from infotree.executors.e2b import leftovers
from infotree.executors.e2b.service import Service, ServiceError
from infotree.executors.e2b.threads import call_in_thread, for_each

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Item(NamedTuple):
    kind: Literal["sandbox", "snapshot"]
    id: str


class Lease:
    """A handle that keeps a virtual machine or a snapshot at E2B until it is closed or garbage-collected."""

    def __init__(self, fleet: "Fleet", item: Item, vm: Any = None) -> None:
        self.fleet, self.item, self.vm = fleet, item, vm  # `vm` is the SDK's sandbox
        self.abandon = weakref.finalize(self, fleet.garbage.put, item)  # lock-free, as a finalizer must be
        self.abandon.atexit = False

    def check(self) -> None:
        self.fleet.check()
        if not self.abandon.alive:
            raise SandboxError(f"the {self.item.kind} is closed")

    def close(self) -> None:
        if self.abandon.alive and self.fleet.is_open():
            try:
                self.fleet.free(self.item)
            finally:
                self.abandon()  # if the removal failed, the background thread retries it


class Fleet:
    """The sandboxes and snapshots of one executor, with a background thread that renews the sandboxes.

    A sandbox expires `lifetime` seconds after its last renewal, so E2B cleans up after a killed process.
    """

    def __init__(self, service: Service, lifetime: int, internet: bool) -> None:
        self.service, self._lifetime, self._internet = service, lifetime, internet
        self.garbage: queue.SimpleQueue[Item | None] = queue.SimpleQueue()  # None only wakes the background thread
        self._owner, self._pid = leftovers.new_owner(), os.getpid()
        self._held: dict[Item, float] = {}  # when each item was created or last renewed
        self._changed = threading.Condition()
        self._making = 0
        self._closed = self._has_keeper = False
        self._unsure = False  # whether a request whose reply was lost may have created something
        _fleets.add(self)

    def is_open(self) -> bool:
        return not self._closed and self._pid == os.getpid()

    def check(self) -> None:
        if not self.is_open():
            raise SandboxError("the sandbox's executor is closed, or belongs to another process")

    def create(self, template: str) -> Lease:
        """Start a virtual machine from a template or a snapshot."""
        request = partial(
            self.service.sdk.Sandbox.create,
            template,
            timeout=self._lifetime,
            metadata={leftovers.LABEL: self._owner},
            allow_internet_access=self._internet,
            network={"allow_public_traffic": False},
            lifecycle={"on_timeout": "kill"},  # a paused sandbox would never be removed
            **self.service.options,
        )

        def start() -> Any:
            # The SDK's retries share a key. Each of ours needs a new key, or E2B might replay the earlier refusal.
            return request(idempotency_key=str(uuid.uuid4()))

        with waiting.queueing():  # for room in the plan; `patience` limits that wait
            return self._shielded(lambda: self._hold_vm(self._call("start a sandbox", start)))

    def fork(self, source: Lease, count: int) -> list[Lease]:
        """Fork a virtual machine `count` times, and return the copies that succeeded.

        Each copy can fail separately, and the SDK then returns an exception in its place.
        """

        def make() -> list[Lease]:
            # Do not wait for capacity: the machines waiting to fork could themselves fill the plan's quota.
            results = self._call("fork a sandbox", partial(source.vm.fork, timeout=self._lifetime, count=count), False)
            copies = [self._hold_vm(each) for each in results if not isinstance(each, Exception)]
            # A fork takes no network options, and the SDK does not promise that it inherits them.
            if copies and not self._internet:
                info = self._call("describe a sandbox", copies[0].vm.get_info)
                if info.allow_internet_access is not False:
                    for_each(Lease.close, copies)
                    return []
            return copies

        return self._shielded(make)

    def snapshot(self, source: Lease) -> Lease:
        def make() -> Lease:
            name = f"{self._owner}-{os.urandom(6).hex()}"
            info = self._call("take a snapshot", lambda: source.vm.create_snapshot(name))
            return self._hold(Item("snapshot", info.snapshot_id))

        return self._shielded(make)

    def free(self, item: Item, patient: bool = False) -> bool:
        """Remove a sandbox or snapshot, and return whether it is gone. With `patient`, retry while E2B is busy."""
        api = self.service.sdk.Sandbox
        remove = partial(api.kill if item.kind == "sandbox" else api.delete_snapshot, item.id, **self.service.options)
        if item in self._held:
            try:
                self.service.call(f"remove a {item.kind}", remove, give_up=lambda: not patient)
            except ServiceError as error:
                _log.debug("%s", error)
                return False
            with self._changed:
                self._held.pop(item, None)
        return True

    def close(self) -> None:
        if self._pid != os.getpid():
            return
        with self._changed:
            self._closed = True
            self._changed.wait_for(lambda: not self._making)
        if self._unsure:
            with suppress(ServiceError):
                for each in leftovers.find_sandboxes(self.service, self._owner):
                    self._hold(Item("sandbox", each.sandbox_id))
                for each in leftovers.find_snapshots(self.service, self._owner):
                    self._hold(Item("snapshot", each.snapshot_id))
                self._unsure = False
        deadline = time.monotonic() + self.service.patience

        def free(item: Item) -> None:  # each success extends the deadline, so only a dead service times out
            nonlocal deadline
            if time.monotonic() < deadline and self.free(item, patient=True):
                deadline = time.monotonic() + self.service.patience

        for kind in ("sandbox", "snapshot"):  # a snapshot may be in use until its sandboxes are gone
            for_each(free, [item for item in self._items() if item.kind == kind])
        self.garbage.put(None)
        if left := self._items():
            _log.warning(
                "E2B still holds %s. Sandboxes expire; for snapshots, call E2BExecutor().remove_leftovers() later.",
                ", ".join(f"{item.kind} {item.id}" for item in left),
            )

    def _items(self) -> dict[Item, float]:
        with self._changed:
            return dict(self._held)

    def _call(self, action: str, function: Callable[[], _T], patient: bool = True) -> _T:
        try:
            return self.service.call(action, function, give_up=lambda: self._closed or not patient)
        except ServiceError as error:
            self._unsure |= error.status is None or error.status >= 500
            raise

    def _shielded(self, make: Callable[[], _T]) -> _T:
        """Call `make` in another thread, so that what it creates is recorded even after Ctrl-C.

        `close` waits for that thread.
        """
        self.check()

        def work() -> _T:
            with self._changed:
                self._making += 1
            try:
                self.check()
                return make()
            finally:
                with self._changed:
                    self._making -= 1
                    self._changed.notify_all()

        return call_in_thread(work)

    def _hold_vm(self, vm: Any) -> Lease:
        return self._hold(Item("sandbox", vm.sandbox_id), vm)

    def _hold(self, item: Item, vm: Any = None) -> Lease:
        with self._changed:
            self._held[item] = time.monotonic()
            if not (self._has_keeper or self._closed):
                threading.Thread(target=self._keep, name="infotree-e2b", daemon=True).start()
                self._has_keeper = True
        return Lease(self, item, vm)

    def _keep(self) -> None:
        """Renew the sandboxes in use and remove abandoned items, in a loop. Retry failures in the next round."""
        unwanted: set[Item] = set()
        period, due = min(self._lifetime / 10, 5), 0.0
        while True:
            with suppress(queue.Empty):
                if (item := self.garbage.get(timeout=max(0, due - time.monotonic()))) and not self.free(item):
                    unwanted.add(item)
            with self._changed:
                if self._closed or not self._held:
                    self._has_keeper = False
                    return
            if (now := time.monotonic()) >= due:
                due, held = now + period, self._items()
                unwanted &= held.keys()
                old = [item for item, since in held.items() if now - since > self._lifetime / 4]
                for_each(self._renew, [item for item in old if item.kind == "sandbox" and item not in unwanted])
                for_each(self.free, unwanted)

    def _renew(self, item: Item) -> None:
        sdk, now = self.service.sdk, time.monotonic()
        try:
            sdk.Sandbox.set_timeout(item.id, self._lifetime, **self.service.options)
        except sdk.SandboxNotFoundException:
            with self._changed:
                self._held.pop(item, None)  # the sandbox's next use raises an error
        except Exception as error:
            _log.warning("E2B could not renew sandbox %s (%s); trying again.", item.id, type(error).__name__)
        else:
            with self._changed:
                if item in self._held:
                    self._held[item] = now


_fleets: weakref.WeakSet[Fleet] = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    for fleet in list(_fleets):
        fleet.close()
