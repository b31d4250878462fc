"""A pool of threads that goes on without a thread whose call was given up."""

import itertools
import logging
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from infotree.executors.waiting.watchdog import GivenUp, Watchdog, current_caller

logger = logging.getLogger(__name__)

T = TypeVar("T")

_background: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_background_lock = threading.Lock()


class _Job(NamedTuple):
    call: Callable[[], Any]
    future: Future[Any]
    watchdog: Watchdog | None
    workers: "Workers"

    def leave(self, thread: threading.Thread, error: BaseException) -> None:
        """Fail the job, and go on without its thread."""
        self.workers._finish(lost=thread)
        self.future.set_exception(error)


class Workers:
    """Runs calls on up to `most` threads, under the watchdog of the thread that submits them.

    Unlike `ThreadPoolExecutor`, it replaces a thread that is left behind, and never holds up the interpreter's exit.
    """

    def __init__(self, most: int, name: str) -> None:
        self._most, self._name, self._numbers = most, name, itertools.count()
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: set[threading.Thread] = set()
        self._unfinished = 0
        self._lock = threading.Lock()
        self._end_threads = weakref.finalize(self, self._jobs.put, None)  # each thread passes the None on

    def submit(self, call: Callable[[], T]) -> Future[T]:
        future, caller = Future[T](), current_caller()
        if not self._end_threads.alive or (caller and caller.is_left_behind):
            raise GivenUp
        with self._lock:
            self._unfinished += 1
            self._add_thread()
        self._jobs.put(_Job(call, future, caller.watchdog if caller else None, self))
        return future

    def close(self, cancels: bool = True) -> None:
        """Let the threads end. With `cancels`, they take no further call."""
        with suppress(Empty):
            while cancels and (job := self._jobs.get_nowait()):
                job.future.cancel()
        self._end_threads.detach()
        self._jobs.put(None)

    def join(self, seconds: float) -> None:
        """Wait at most this long for the threads of a closed pool, and for what runs `in_background`."""
        deadline = time.monotonic() + seconds
        with self._lock:
            threads = list(self._threads)
        _join(threads, deadline)
        with _background_lock:
            threads = list(_background)
        _join(threads, deadline)
        with _background_lock:
            _background.difference_update(threads)  # one that hangs must not delay every later search

    def _add_thread(self) -> None:
        if len(self._threads) < min(self._unfinished, self._most):
            name = f"{self._name}_{next(self._numbers)}"
            thread = threading.Thread(target=_work, args=[self._jobs], name=name, daemon=True)
            self._threads.add(thread)
            thread.start()

    def _finish(self, lost: threading.Thread | None = None) -> None:
        with self._lock:
            self._unfinished -= 1
            if lost:
                self._threads.discard(lost)
                if self._end_threads.alive:
                    self._add_thread()


def in_background(call: Callable[[], object]) -> None:
    """Start a clean-up on a thread of its own, since it may hang as the call before it did."""

    def run() -> None:
        try:
            call()
        except Exception as error:
            logger.warning("Closing an environment failed: %s: %s", type(error).__name__, error)

    thread = threading.Thread(target=run, name="infotree-cleanup", daemon=True)
    thread.start()
    with _background_lock:
        _background.add(thread)


def _work(jobs: SimpleQueue[_Job | None]) -> None:
    with suppress(GivenUp):  # an interruption may arrive late
        while job := jobs.get():
            if not _run(job):
                return
            del job  # so that an idle pool can be collected
        jobs.put(None)


def _run(job: _Job) -> bool:
    """Run the job, and return whether this thread still belongs to the pool."""
    if not job.future.set_running_or_notify_cancel():
        job.workers._finish()
        return True
    with job.watchdog.attached(partial(job.leave, threading.current_thread())) if job.watchdog else nullcontext():
        result, failure = None, None
        try:
            result = job.call()
        except BaseException as error:
            failure = error
        if (caller := current_caller()) and caller.is_left_behind:
            return False
    job.workers._finish()
    if failure is None:
        job.future.set_result(result)
    else:
        job.future.set_exception(failure)
    del job, caller, failure  # the error's traceback holds this frame
    return True


def _join(threads: Iterable[threading.Thread], deadline: float) -> None:
    for thread in threads:
        if thread.is_alive():
            thread.join(max(deadline - time.monotonic(), 0))
