"""What `tool_timeout` means for a tool that runs on the host, and not in a sandbox."""

import asyncio
import math
from collections.abc import Awaitable
from numbers import Real
from typing import Any

from infotree.envs.optional import is_a, warn_once
from infotree.errors import CallTimeoutError
from infotree.executors.waiting import Limit

_LEAST_GRACE = 1.0  # seconds
_LATE = 0.5  # seconds; a timer that fires later than this was held up by other code on the event loop


class DefaultTimeout(float):
    """A `tool_timeout` that the user did not set. It limits only calls in a sandbox or to a server."""


def checked_seconds(name: str, seconds: Any) -> float:
    if not is_a(seconds, Real) or not 0 < seconds < math.inf:
        raise ValueError(f"{name} must be a positive number of seconds, not {seconds!r}.")
    return seconds if isinstance(seconds, DefaultTimeout) else float(seconds)


def tool_limit(seconds: float) -> Limit:
    """Return when a call is given up. It first gets the chance to report a timeout of its own to the model."""
    return Limit(seconds, "tool_timeout", grace=max(seconds, _LEAST_GRACE))


async def within(seconds: float, call: Awaitable[Any], name: str) -> Any:
    """Return an async tool's output, or cancel it after this time and return an error for the model."""
    deadline = asyncio.get_running_loop().time() + seconds
    try:
        async with asyncio.timeout_at(deadline) as timer:
            return await call
    except TimeoutError:
        if not timer.expired():
            raise
    if asyncio.get_running_loop().time() > deadline + _LATE:
        raise CallTimeoutError(f"Gave up {name}, which passed tool_timeout while the event loop was blocked.")
    warn_once(f"Gave up {name.partition(' of task ')[0]} after tool_timeout ({seconds:g} s). The model sees an error.")
    return f"Error: timed out after {seconds:g} s."
