"""Support for `async` environment methods. They share one event loop, so they can also share async clients."""

import asyncio
import functools
import inspect
import os
import threading
from collections.abc import Awaitable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_NAME = "infotree-async"
_starting = threading.Lock()


def resolved(value: Any) -> Any:
    """Return the value, or its result if it is awaitable. Any thread may call this."""
    if not inspect.isawaitable(value):
        return value
    if threading.current_thread().name == _NAME:  # already on the loop, as when an async tool steps another environment
        with ThreadPoolExecutor(1) as aside:
            result, error = aside.submit(asyncio.run, _outcome(value)).result()
    else:
        future = scheduled(value)
        try:
            result, error = future.result()
        finally:
            future.cancel()  # stop the coroutine after Ctrl-C
    if error is not None:
        raise error
    return result


def scheduled(value: Awaitable[Any]) -> Future[tuple[Any, BaseException | None]]:
    """Start to await the value on the shared loop, and return the future of its result and its error."""
    with _starting:
        loop = _loop(os.getpid())
    return asyncio.run_coroutine_threadsafe(_outcome(value), loop)


async def _outcome(value: Awaitable[Any]) -> tuple[Any, BaseException | None]:
    try:
        return await value, None
    except (Exception, SystemExit, KeyboardInterrupt) as error:  # the last two would stop the shared loop
        return None, error


@functools.cache
def _loop(process: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name=_NAME, daemon=True).start()
    return loop
