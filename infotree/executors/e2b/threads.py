"""Two ways to wait for the SDK, whose calls block."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

_T = TypeVar("_T")


def apart(function: Callable[[], _T]) -> _T:
    """Call it in another thread. Ctrl-C then reaches the caller at once, and never stops the function halfway."""
    future: Future[_T] = Future()
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())

    def work(future: Future[_T]) -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, args=(future,), daemon=True).start()
    try:
        while not done.wait(0.1):  # a signal that comes just before a wait starts does not end it
            pass
        return future.result()
    finally:
        del future  # a kept traceback would keep alive what an interrupted caller never got


def for_each(function: Callable[[_T], object], items: Iterable[_T]) -> None:
    """Up to eight at a time. `ThreadPoolExecutor` would refuse while the interpreter exits."""
    waiting = list(items)

    def work() -> None:
        with suppress(IndexError):
            while True:
                function(waiting.pop())

    threads = []
    with suppress(RuntimeError):  # from Python 3.12, so do plain threads
        for _ in range(min(len(waiting), 8) - 1):
            (thread := threading.Thread(target=work, daemon=True)).start()
            threads.append(thread)
    work()
    for thread in threads:
        thread.join()
