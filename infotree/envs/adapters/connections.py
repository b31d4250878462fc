"""Shared code of the server adapters: an event loop for their clients, and a check that a value can be sent."""

import asyncio
import functools
import json
import os
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_MAX_DEPTH = 50  # parsers give up at about 200 levels, and some servers then do not answer at all
_starting = threading.Lock()
_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def begin(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Start a coroutine on the adapters' event loop.

    Users' async methods run on another loop, so they can wait for a server and cannot stall its timeouts.
    """
    return asyncio.run_coroutine_threadsafe(work, loop())


def finish(work: Coroutine[Any, Any, T]) -> T:
    future = begin(work)
    try:
        return future.result()
    finally:
        future.cancel()  # stop the coroutine after Ctrl-C


def loop() -> asyncio.AbstractEventLoop:
    with _starting:
        return _start(os.getpid())


@functools.cache
def _start(process: int) -> asyncio.AbstractEventLoop:
    new = asyncio.new_event_loop()
    threading.Thread(target=new.run_forever, name="infotree-servers", daemon=True).start()
    return new


def check_sendable(value: Any) -> None:
    """Raise a `ValueError` for a value that would break the connection.

    A model can write such a value, and the broken connection would look like an infrastructure failure.
    """
    level = [value]
    for _ in range(_MAX_DEPTH):
        nested = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        if not (level := [item for each in nested for item in each]):
            break
    else:
        raise ValueError("the values are nested too deeply")
    try:
        _encode(value).encode()
    except UnicodeEncodeError:
        raise ValueError("a text holds half of a surrogate pair") from None
    except ValueError:
        raise ValueError("a number is too large or not finite") from None
