"""Failures of the infrastructure, not of the model. They are raised, and never turned into a reward."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TypeVar

E = TypeVar("E", bound=BaseException)

_MARK = "_is_on_all_processes"
_HTTPX_ERRORS = ("NetworkError", "TimeoutException", "RemoteProtocolError", "ProxyError")
# By package and class name, so that none of these packages is imported.
_CONNECTION_ERRORS = {
    "builtins": ("ConnectionError",),
    "socket": ("gaierror",),
    "http": ("IncompleteRead",),
    "requests": ("ConnectionError", "Timeout", "ChunkedEncodingError"),
    "urllib3": ("TimeoutError", "ProtocolError", "MaxRetryError"),
    "httpx": _HTTPX_ERRORS,
    "httpx2": _HTTPX_ERRORS,
    "aiohttp": ("ClientConnectionError", "ClientPayloadError"),
    "openai": ("APIConnectionError",),
}
_BUSY = (429, 502, 503, 504)  # HTTP statuses


class InfrastructureError(RuntimeError):
    """A sandbox, grader or service failed. A tree retries the rollout, then drops and counts it."""


class SandboxError(InfrastructureError):
    """A sandbox died or could not start."""


class ForkError(SandboxError):
    """A state could not be copied faithfully. The search picks another node."""


class SandboxLostError(SandboxError):
    """The host of a sandbox or snapshot is gone. The search sets a tree's root up again elsewhere."""


class ServerLostError(InfrastructureError):
    """A vLLM server stopped answering, or no longer has the weights that it was sent."""


class ProgramError(InfrastructureError):
    """An agent program raised an exception, hung, or never called its endpoint."""


class CallTimeoutError(InfrastructureError):
    """A call into an environment did not return in time, and was given up."""


class OutageError(InfrastructureError):
    """An environment could not reach a service that it needs."""

    @classmethod
    def of(cls, call: str, error: BaseException) -> "OutageError":
        return cls(f"{call[0].upper()}{call[1:]} raised {type(error).__name__}: {error!s:.500}")


class NonFiniteRewardError(InfrastructureError, ValueError):
    """An environment or a reward function gave NaN or infinity as a reward."""


class DivergedError(FloatingPointError):
    """A model's weights or logits are not finite, so those weights are not worth saving."""


class MissingExtraError(InfrastructureError, ModuleNotFoundError):
    """An optional dependency is not installed."""


def on_all_processes(error: E) -> E:
    """Mark an error as one that every process of a run is raising at the same point, and return it."""
    setattr(error, _MARK, True)
    return error


def is_on_all_processes(error: BaseException | None) -> bool:
    return error is not None and (hasattr(error, _MARK) or is_on_all_processes(error.__cause__))


def is_outage(error: BaseException, in_tool: bool = False) -> bool:
    """Return whether an error, or one that it was raised `from`, says that a service is down or out of reach.

    In a tool, the model may have caused a plain `TimeoutError` or a status of 500, so those do not count there.
    """
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and not any(cause is each for each in seen):
        if type(cause).__module__.startswith("infotree."):  # our own code has already decided who is to blame
            return False
        if _is_connection_error(cause, in_tool):
            return True
        seen.append(cause)
        reason = getattr(cause, "reason", None)  # where urllib keeps it
        cause = cause.__cause__ or (reason if isinstance(reason, BaseException) else None)
    return False


def _is_connection_error(error: BaseException, in_tool: bool) -> bool:
    for kind in type(error).__mro__:
        if kind.__name__ in _CONNECTION_ERRORS.get(kind.__module__.partition(".")[0], ()):
            return True
    if isinstance(error, TimeoutError):
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        return not in_tool or any(module.partition(".")[0] in ("socket", "ssl", "aiohttp") for module in modules)
    if isinstance(error, OSError) and error.errno in (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH):
        return True
    holders = (error, getattr(error, "response", None))
    statuses = [getattr(each, name, None) for each in holders for name in ("status_code", "status")]
    return any(isinstance(each, int) and (each in _BUSY or (each == 500 and not in_tool)) for each in statuses)


def require(extra: str, *modules: str) -> None:
    """Raise `MissingExtraError`, with the install command, if any of these modules is missing. Import nothing."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise MissingExtraError(f"This needs {', '.join(missing)}. Run: pip install 'infotree[{extra}]'")


@contextmanager
def as_message(*kinds: type[BaseException]) -> Iterator[None]:
    """Exit with only the message of an error of these kinds, unless `INFOTREE_TRACEBACK` is set.

    This is for command-line entry points.
    """
    try:
        yield
    except kinds as error:
        if os.environ.get("INFOTREE_TRACEBACK"):
            raise
        raise SystemExit("\n".join([f"error: {error}", *getattr(error, "__notes__", ())])) from None
