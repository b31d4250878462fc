"""Helpers that run the SDK's blocking calls in threads."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

_T = TypeVar("_T")


def call_in_thread(function: Callable[[], _T]) -> _T:
    """Call `function` in another thread and return its result.

    Ctrl-C then reaches the caller at once, and never stops the function halfway.
    """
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
        while not done.wait(0.1):  # poll, since a signal that arrives just before a wait does not interrupt it
            pass
        return future.result()
    finally:
        del future  # or a stored traceback would keep alive a result that the interrupted caller never got


def for_each(function: Callable[[_T], object], items: Iterable[_T]) -> None:
    """Call `function` on every item, up to eight at a time.

    `ThreadPoolExecutor` is not used because it refuses work while the interpreter exits.
    """
    waiting = list(items)

    def work() -> None:
        with suppress(IndexError):
            while True:
                function(waiting.pop())

    threads = []
    with suppress(RuntimeError):  # from Python 3.12, no thread can start while the interpreter exits
        for _ in range(min(len(waiting), 8) - 1):
            (thread := threading.Thread(target=work, daemon=True)).start()
            threads.append(thread)
    work()
    for thread in threads:
        thread.join()
