"""Calls to the E2B SDK: the API key, retries, and turning the SDK's exceptions into `ServiceError`."""

import os
import random
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from infotree.errors import SandboxError

_T = TypeVar("_T")
_users: set[int] = set()  # the ids of the processes that have used the SDK; a forked child inherits this set


class ServiceError(SandboxError):
    """A call to the SDK failed. `status` is the HTTP status, if the service gave one."""

    status: int | None = None


class Service:
    def __init__(self, api_key: str | None, connection: Mapping[str, Any], patience: float) -> None:
        try:
            import e2b_code_interpreter
        except ImportError:
            raise SandboxError("the E2B executor needs its SDK: `pip install 'infotree[e2b]'`") from None
        self.sdk: Any = e2b_code_interpreter
        self.patience = patience
        self._last_success = 0.0
        self._key = (api_key or os.environ.get("E2B_API_KEY", "")).strip()
        if not self._key:
            raise SandboxError("the E2B executor needs a key: set E2B_API_KEY (see https://e2b.dev/dashboard?tab=keys)")
        if not (self._key.isascii() and self._key.isprintable()):  # the HTTP client's error would quote the key
            raise SandboxError("the E2B key has a character that no key has: copy it to E2B_API_KEY again")
        if _users - {os.getpid()}:  # a fork lacks the HTTP client's threads, so a request would hang
            raise SandboxError(
                'the E2B SDK cannot work in a fork of a process that has used it. Start workers with "spawn", as in '
                'AsyncVectorEnv(..., context="spawn").'
            )
        _users.add(os.getpid())
        # With E2B_DEBUG set, the SDK would run the code on this machine's own port, and kill nothing.
        self.options = {**connection, "api_key": self._key, "debug": False}

    def call(self, action: str, function: Callable[[], _T], give_up: Callable[[], bool] = lambda: False) -> _T:
        """Call `function`, retrying only on status 429 or 503, which changed nothing and outlasted the SDK's retries.

        While other calls succeed, a 429 only means waiting for the plan's sandbox quota, so each success restarts the
        `patience` timeout.
        """
        start, delay = time.monotonic(), 0.1
        while True:
            try:
                result = function()
                self._last_success = time.monotonic()
                return result
            except SandboxError:
                raise
            except Exception as error:  # the SDK's exceptions share no base class, and it leaks transport errors
                failure = self._translate(action, error)
            deadline = (max(start, self._last_success) if failure.status == 429 else start) + self.patience
            left = deadline - time.monotonic()
            if failure.status not in (429, 503) or left <= 0 or give_up():
                raise failure  # outside the handler, so that the original, which may quote the key, is not chained
            # Leave the global random generator alone: training depends on its state.
            time.sleep(min(left, delay * random.SystemRandom().uniform(0.5, 1)))
            delay = min(2 * delay, 5)

    def _translate(self, action: str, error: Exception) -> ServiceError:
        sdk = self.sdk
        if isinstance(error, sdk.AuthenticationException):
            advice = " Check E2B_API_KEY."
        elif isinstance(error, sdk.RateLimitException):
            advice = " Run fewer episodes at once, or raise the team's limits."
        elif isinstance(error, sdk.SandboxNotFoundException | sdk.SandboxNotRunningException):
            advice = " The sandbox expired or was killed."
        else:
            advice = ""
        reason = f"{type(error).__name__}: {error}".replace(self._key, "[key]")[:2000].rstrip(". ")
        failure = ServiceError(f"E2B could not {action}: {reason}.{advice}")
        failure.status = getattr(error, "status_code", None)
        return failure
