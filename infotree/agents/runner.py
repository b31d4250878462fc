"""Runs many episodes at once, each as a generator that yields whatever it has to wait for.

The generators, the tokenizer and the model stay on the caller's thread. Only what may block goes to a pool, so the
model samples while tools run, and a slow call holds up nothing but its own episode. A watchdog gives up
the calls into environments that take too long.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

from infotree import signals
from infotree.agents.policy import Policy, Request, as_stream
from infotree.executors.waiting import Watchdog, Workers

T = TypeVar("T")
# Work yields a request and receives its completion, or yields a function and receives its result or exception.
Work = Generator[Request | Callable[[], Any], Any, T]

_LINGER = 0.02  # seconds that an idle model waits for one more result, so as to start on a full batch
_POLL = 0.5  # seconds between looks for a signal, while there is only waiting to do
_GRACE = 0.7  # seconds that calls get to end by themselves when a search stops early
_UNWIND = 0.3  # and then to unwind, once they are given up


class Runner:
    """Interleaves the episodes' sampling with their blocking calls.

    With `lockstep`, the model finishes its requests and then waits for every call, so each run has the same batches.

    Attributes:
        seconds: The time spent sampling ("generate"), and waiting with nothing to sample ("tools").
    """

    def __init__(self, policy: Policy | None, threads: int, lockstep: bool = False) -> None:
        self._stream = as_stream(policy)
        self._lockstep = lockstep
        self._pool, self._watchdog = Workers(threads, "infotree"), Watchdog()
        self._ready: deque[tuple[Work[None], Any, BaseException | None]] = deque()
        self._calls: dict[Future[Any], Work[None]] = {}
        self._returned: SimpleQueue[Future[Any]] = SimpleQueue()
        self._sampling = 0  # the number of unfinished requests
        self._under_way = False  # whether the model is in the middle of some completion
        self.seconds: dict[str, float] = defaultdict(float)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()
        _wind_down(self._pool, self._watchdog, interrupts=True)
        self._stream.clear()

    def spawn(self, work: Work[None]) -> None:
        self._ready.append((work, None, None))

    @property
    def is_busy(self) -> bool:
        return bool(self._ready or self._calls or self._sampling)

    def advance(self) -> None:
        """Resume the generators that have a result, first waiting or sampling if none has. Their errors propagate."""
        signals.stop_background_work()
        if not self._ready and not (self._lockstep and self._under_way):
            self._collect()
        if not self._ready and self._sampling:
            start = time.perf_counter()
            finished = self._stream.step()
            self.seconds["generate"] += time.perf_counter() - start
            self._ready.extend((work, completion, None) for work, completion in finished)
            self._sampling -= len(finished)
            self._under_way = self._sampling > 0
        with self._watchdog.attached():
            while self._ready:
                self._resume(*self._ready.popleft())

    def _resume(self, work: Work[None], value: Any, error: BaseException | None) -> None:
        try:
            wanted = work.throw(error) if error else work.send(value)
        except StopIteration:
            return
        if isinstance(wanted, Request):
            self._stream.add(work, wanted)
            self._sampling += 1
        else:
            future = self._pool.submit(wanted)
            self._calls[future] = work
            future.add_done_callback(self._returned.put)

    def _collect(self) -> None:
        start = time.perf_counter()
        returned: list[Future[Any]] = []
        while len(returned) < len(self._calls):
            must_wait = self._lockstep or not (returned or self._sampling)
            may_linger = self._sampling and not (returned or self._under_way)
            try:
                returned.append(self._returned.get(timeout=_POLL if must_wait else _LINGER if may_linger else 0))
            except Empty:
                if not must_wait:
                    break
                signals.stop_background_work()
        self.seconds["tools"] += time.perf_counter() - start
        for future in list(self._calls) if self._lockstep else returned:
            error = future.exception()
            self._ready.append((self._calls.pop(future), None if error else future.result(), error))


def close_all(closers: Sequence[Callable[[], None]]) -> None:
    """Close things side by side after a search has stopped early. Those that are slow finish in the background."""
    if not closers:
        return
    pool, watchdog = Workers(len(closers), "infotree"), Watchdog()
    with watchdog.attached():
        futures = [pool.submit(close) for close in closers]
    pool.close(cancels=False)
    _wind_down(pool, watchdog, interrupts=False)
    for future in futures:
        if future.done() and isinstance(error := future.exception(), Exception):
            raise error


def _wind_down(pool: Workers, watchdog: Watchdog, interrupts: bool) -> None:
    try:
        pool.join(_GRACE)
    finally:
        watchdog.close(interrupts)
    pool.join(_UNWIND)
