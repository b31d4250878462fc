"""Support for `async` environment methods. They share one event loop, so they can also share async clients."""

import asyncio
import inspect
import os
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context
from typing import Any, NamedTuple

from infotree.errors import InfrastructureError
from infotree.executors import waiting
from infotree.executors.waiting import threads

_NAME = "infotree-async"
_UNBLOCK = 0.2  # seconds that a blocked loop gets to come free, once the call that blocks it is interrupted
_starting = threading.Lock()


class _Loop(NamedTuple):
    loop: asyncio.AbstractEventLoop
    thread: threading.Thread


_loops: dict[int, _Loop] = {}  # by process
_blocked: list[_Loop] = []  # those that were replaced


def resolved(value: Any) -> Any:
    """Return the value, or its result if it is awaitable. Any thread may call this."""
    return _wait_for(value, [value]) if inspect.isawaitable(value) else value


def resolved_together(values: Sequence[Awaitable[Any]], return_exceptions: bool = False) -> list[Any]:
    """Return the results of awaitables that run side by side, as `asyncio.gather` does."""

    async def together() -> list[Any]:
        return await asyncio.gather(*map(_on_this_loop, values), return_exceptions=return_exceptions)

    return _wait_for(together(), values) if values else []


def scheduled(value: Awaitable[Any]) -> Future[tuple[Any, BaseException | None]]:
    """Start to await the value on the shared loop, and return the future of its result and its error."""
    return asyncio.run_coroutine_threadsafe(_outcome(value), _shared().loop)


def _wait_for(value: Awaitable[Any], parts: Sequence[Any]) -> Any:
    if threading.current_thread().name == _NAME:  # already on the loop, as when an async tool steps another environment
        result, error = _aside(lambda: asyncio.run(_outcome(value))).result()
    else:
        shared, future = _shared(), scheduled(value)

        def blocks() -> bool:
            return any(getattr(part, "cr_running", False) for part in parts)

        def running() -> Any:
            return shared.thread if blocks() else next((p for p in parts if getattr(p, "cr_frame", None)), value)

        def stop() -> None:
            future.cancel()
            _free(shared, blocks)

        try:
            with waiting.delegated(running, stop):
                result, error = future.result()
        finally:
            future.cancel()  # stop the coroutine after Ctrl-C
    if error is not None:
        raise error
    return result


def _free(shared: _Loop, is_blocked: Callable[[], bool]) -> None:
    """End a call that blocks the loop, or else give the later calls a new loop."""
    if is_blocked():
        threads.interrupt(shared.thread, _InterruptedError)
        time.sleep(_UNBLOCK)
        with _starting:
            if is_blocked() and _loops.get(os.getpid()) is shared:
                _blocked.append(_loops.pop(os.getpid()))


class _InterruptedError(InfrastructureError):
    """Raised in code that blocks the loop. Should it reach another episode's code, that episode is retried."""


async def _outcome(value: Awaitable[Any]) -> tuple[Any, BaseException | None]:
    try:
        return await _on_this_loop(value), None
    except (Exception, SystemExit, KeyboardInterrupt) as error:  # the last two would stop the shared loop
        return None, error


async def _on_this_loop(value: Awaitable[Any]) -> Any:
    try:
        return await value
    except RuntimeError as error:
        if _blocked and any(text in str(error) for text in ("different loop", "different event loop")):
            raise InfrastructureError(f"An async client belongs to an event loop that is blocked: {error}") from error
        raise


class _Threads(ThreadPoolExecutor):
    """Serves `asyncio.to_thread` with threads that do not hold up the interpreter's exit."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return _aside(lambda: function(*arguments, **keywords))


def _aside(call: Callable[[], Any]) -> Future[Any]:
    """Run the call on a new thread. It is part of a coroutine, so the watchdog does not time it on its own."""
    return Context().run(waiting.Workers(1, "infotree-aside").submit, call)


def _shared() -> _Loop:
    with _starting:
        if os.getpid() not in _loops:
            loop = asyncio.new_event_loop()
            loop.set_default_executor(_Threads())
            _loops[os.getpid()] = _Loop(loop, threading.Thread(target=loop.run_forever, name=_NAME, daemon=True))
            _loops[os.getpid()].thread.start()
        return _loops[os.getpid()]
