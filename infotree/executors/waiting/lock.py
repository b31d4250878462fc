"""Locks for calls that are watched, whose clocks stop while they wait for their turn."""

import threading

from infotree.executors.waiting.watchdog import Caller, GivenUp, current_caller, queueing

_POLL = 0.1  # seconds between two looks at whether the holder has been left behind


class Slots:
    """A semaphore, for work that has a time limit of its own. Waiting for it is `queueing`."""

    def __init__(self, count: int) -> None:
        self._free = threading.Semaphore(count)

    def __enter__(self) -> None:
        with queueing():
            self._free.acquire()

    def __exit__(self, *_: object) -> None:
        self._free.release()


class Lock:
    """A reentrant lock that passes to the next thread if its holder is left behind. Waiting for it is `queueing`."""

    def __init__(self) -> None:
        self._freed = threading.Condition(threading.Lock())
        self._thread: threading.Thread | None = None
        self._caller: Caller | None = None
        self._depth = 0

    @property
    def is_mine(self) -> bool:
        return self._thread is threading.current_thread()

    def __enter__(self) -> None:
        thread, caller = threading.current_thread(), current_caller()
        if self._thread is thread and not (caller and caller.is_left_behind):
            self._depth += 1
        elif not self._take(thread, caller, 0):
            with queueing():
                while not self._take(thread, caller, _POLL):
                    pass

    def __exit__(self, *_: object) -> None:
        with self._freed:
            if self.is_mine:
                self._depth -= 1
                if not self._depth:
                    self._thread = self._caller = None
                    self._freed.notify()

    def _take(self, thread: threading.Thread, caller: Caller | None, seconds: float) -> bool:
        if caller and caller.is_left_behind:
            raise GivenUp
        with self._freed:
            if self._thread and seconds:
                self._freed.wait(seconds)
            # A holder that was just interrupted gets one wait in which to tidy up.
            if self._thread and not (seconds and self._caller and self._caller.is_left_behind):
                return False
            self._thread, self._caller, self._depth = thread, caller, 1
            return True
