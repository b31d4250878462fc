"""The watchdog, which names a call that is slow, and gives up one that passes its limit.

Python cannot kill a thread, so a call that was given up may still wake up. A thread is therefore given up only while
it is inside `watched`, which it can then leave only by `GivenUp`. The code around `watched` never sees a late result.
"""

import functools
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from infotree.errors import CallTimeoutError, OutageError, is_outage
from infotree.executors.waiting import threads

logger = logging.getLogger(__name__)

T = TypeVar("T")

_TICK = 0.05  # seconds between two looks at the running calls
_SLOW = 60.0  # seconds after which a call is named, or half its limit if that is less
_QUIET = 3600.0  # seconds for which a call that is slow at the same place is not named again
_INSIST = 1.0  # seconds after which a call that goes on is interrupted again
_SIGNAL = getattr(signal, "SIGRTMAX", signal.SIGURG)  # not SIGALRM, with which graders limit their own time
_named: dict[tuple[str, str], float] = {}  # when each slow call was last named, by its name and stack


class GivenUp(BaseException):
    """Unwinds a call that was given up. It is no `Exception`, so that a grader's handler does not catch it."""


class Limit(NamedTuple):
    """The time that a call may take."""

    seconds: float
    setting: str = "step_timeout"
    grace: float = 0.0  # more seconds, for a call that is expected to stop by itself at the limit


class _Delegate(NamedTuple):
    running: Callable[[], Any]
    stop: Callable[[], object]


@dataclass(eq=False, slots=True)
class _Watch:
    """One call's clock."""

    name: str
    limit: Limit
    on_give_up: Callable[[], None] | None
    outer: "_Watch | None"
    started: float  # moved on by the length of each pause
    allowed: float = 0.0
    pauses: int = 0
    paused_at: float = 0.0
    delegate: _Delegate | None = None
    is_open: bool = True
    is_named: bool = False
    error: BaseException | None = None  # why it was given up
    interruptions: int = 0

    def pause(self) -> None:
        self.paused_at = self.paused_at if self.pauses else time.monotonic()
        self.pauses += 1

    def resume(self) -> None:
        self.pauses -= 1
        if not self.pauses:
            self.started += time.monotonic() - self.paused_at


class Caller:
    """A thread that works under a watchdog.

    `release` passes an error to whoever waits for the thread, which is then left behind. Without it, as on the main
    thread, the call is interrupted, and `watched` raises the error.
    """

    def __init__(self, watchdog: "Watchdog", release: Callable[[BaseException], None] | None) -> None:
        self.watchdog, self.release, self.thread = watchdog, release, threading.current_thread()
        self.watch: _Watch | None = None  # the innermost
        self.is_left_behind = False

    def stack(self, watch: _Watch) -> str:
        return threads.stack_of(watch.delegate.running() if watch.delegate else self.thread, watched.__code__)


_caller: ContextVar[Caller | None] = ContextVar("infotree_caller", default=None)  # coroutines inherit it
current_caller = _caller.get


class Watchdog:
    """Times the `watched` calls of the threads that are attached to it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._busy: set[Caller] = set()
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    @contextmanager
    def attached(self, release: Callable[[BaseException], None] | None = None) -> Iterator[None]:
        """Watch this thread's calls. `Caller` describes `release`."""
        token = _caller.set(Caller(self, release))
        try:
            yield
        finally:
            _caller.reset(token)

    def close(self, interrupts: bool = True) -> None:
        """Give up the calls that are running, and refuse later ones."""
        with self.lock:
            self._stopped.set()
            given_up = [(caller, caller.watch) for caller in self._busy if caller.watch and caller.release]
            for caller, watch in given_up:
                self._give_up(caller, watch, GivenUp(), interrupts)
        for caller, watch in given_up:
            self._clean_up(caller, watch)

    def enter(self, caller: Caller, watch: _Watch) -> None:
        with self.lock:
            if caller.is_left_behind or self._stopped.is_set():
                raise GivenUp
            if self._thread is None:
                self._thread = threading.Thread(target=self._patrol, name="infotree-watchdog", daemon=True)
                self._thread.start()
            if watch.outer:
                watch.outer.pause()
            caller.watch = watch
            self._busy.add(caller)

    def leave(self, caller: Caller, watch: _Watch) -> None:
        with self.lock:
            if watch.is_open and caller.watch is not watch.outer:
                watch.is_open, caller.watch = False, watch.outer
                if watch.outer:
                    watch.outer.resume()
                else:
                    self._busy.discard(caller)

    def _patrol(self) -> None:
        while not self._stopped.wait(_TICK):
            with self.lock:
                busy = list(self._busy)
            for caller in busy:
                try:
                    self._look_at(caller)
                except Exception:  # the other calls must still be watched
                    logger.exception("The watchdog failed to look at a call.")

    def _look_at(self, caller: Caller) -> None:
        with self.lock:
            if (watch := caller.watch) is None or watch.pauses or caller.is_left_behind:
                return
            spent, limit = time.monotonic() - watch.started, watch.limit
            most = limit.seconds + limit.grace + watch.allowed
            is_due = spent > most + watch.interruptions * _INSIST
            is_slow = not watch.is_named and spent > min(_SLOW, most / 2)
            if not (is_due or is_slow):
                return
            stack, watch.is_named = caller.stack(watch), True
            if is_due:
                text = f"Gave up {watch.name}, which did not return within {limit.setting} ({limit.seconds:g} s)."
                self._give_up(caller, watch, watch.error or CallTimeoutError(f"{text} It was at:\n{stack}"))
        if not is_due:
            _name_slow_call(watch, spent, most, stack)
        elif watch.interruptions == 1:
            self._clean_up(caller, watch)
        elif watch.interruptions == 5:
            logger.warning("The run is held up by %s, which cannot be interrupted. It is at:\n%s", watch.name, stack)

    def _give_up(self, caller: Caller, watch: _Watch, error: BaseException, interrupts: bool = True) -> None:
        watch.error, watch.interruptions = error, watch.interruptions + 1
        if caller.release:
            caller.is_left_behind = True
            self._busy.discard(caller)
        if not interrupts:
            watch.delegate = None
        elif caller.thread is threading.main_thread():
            signal.pthread_kill(caller.thread.ident or 0, _SIGNAL)  # which also ends a sleep, or a wait for a socket
        elif not watch.delegate:
            threads.interrupt(caller.thread, GivenUp)  # or a busy loop would slow the rest of the run down

    def _clean_up(self, caller: Caller, watch: _Watch) -> None:
        try:
            if watch.delegate:
                watch.delegate.stop()
            each = watch if caller.release else None
            while each:
                if each.on_give_up:
                    each.on_give_up()
                each = each.outer
        finally:
            if caller.release and watch.error:
                caller.release(watch.error)


def watched(
    name: str, call: Callable[[], T], limit: Limit | None = None, on_give_up: Callable[[], None] | None = None
) -> T:
    """Run a call into an environment, with a time limit if this thread is attached to a watchdog.

    Args:
        name: What messages call it, such as "the step of task 7".
        limit: By default, that of the watched call around this one, whose own clock stops meanwhile.
        on_give_up: Starts to free what the call uses, if its thread is left behind. It must not block.

    Raises:
        CallTimeoutError: The call was interrupted. If its thread is left behind, whoever waits for it gets this.
        OutageError: The call raised a connection error.
    """
    caller = _caller.get()
    if caller is None or caller.thread is not threading.current_thread():
        return call()
    if (limit := limit or (caller.watch.limit if caller.watch else None)) is None:
        return call()
    if not caller.release and caller.thread is threading.main_thread():
        _handle_signal()
    watchdog, watch = caller.watchdog, _Watch(name, limit, on_give_up, caller.watch, time.monotonic())
    try:
        try:
            watchdog.enter(caller, watch)
            result = call()
        finally:
            watchdog.leave(caller, watch)
    except (Exception, GivenUp) as error:
        watchdog.leave(caller, watch)  # again, since the interruption may have come just as it left
        if watch.is_open and on_give_up:  # it was refused
            on_give_up()
        _check_in_time(caller, watch)
        if is_outage(error):
            raise OutageError.of(name, error) from error
        raise
    _check_in_time(caller, watch)  # the call may have swallowed the interruption, and returned a loss
    return result


def allow(seconds: float) -> None:
    """Add a time limit of the environment's own to that of the present watched call.

    Only the longest is added, so that a loop of such waits still ends.
    """
    if (caller := _caller.get()) and (watch := caller.watch):
        watch.allowed = max(watch.allowed, seconds)


@contextmanager
def queueing() -> Iterator[None]:
    """Stop the clock of the present watched call while it waits for its turn."""
    if not ((caller := _caller.get()) and (watch := caller.watch)):
        yield
        return
    with caller.watchdog.lock:
        watch.pause()
    try:
        yield
    finally:
        with caller.watchdog.lock:
            watch.resume()


@contextmanager
def delegated(running: Callable[[], Any], stop: Callable[[], object]) -> Iterator[None]:
    """Say that the present watched call only waits for another thread or a coroutine, which `running` returns.

    Messages then show the stack of that, and `stop` is called if the call is given up.
    """
    caller = _caller.get()
    if not (caller and caller.thread is threading.current_thread() and (watch := caller.watch)):
        yield
        return
    watch.delegate = _Delegate(running, stop)
    try:
        yield
    finally:
        with caller.watchdog.lock:
            watch.delegate = watch.delegate if watch.error else None  # it may still have to be stopped


def _check_in_time(caller: Caller, watch: _Watch) -> None:
    if caller.is_left_behind:
        raise GivenUp from None
    if watch.error:
        raise watch.error from None


def _name_slow_call(watch: _Watch, spent: float, most: float, stack: str) -> None:
    now, place = time.monotonic(), (watch.name.partition(" of task ")[0], stack)
    if now - _named.get(place, -_QUIET) >= _QUIET:
        _named[place] = now
        text = "Still waiting for %s after %.3g s. It is given up after %g s (%s). It is at:\n%s"
        logger.warning(text, watch.name, spent, most, watch.limit.setting, stack)


@functools.cache
def _handle_signal() -> None:
    def interrupt(*_: object) -> None:
        if (caller := _caller.get()) and caller.watch and caller.watch.error:
            raise GivenUp

    signal.signal(_SIGNAL, interrupt)
