"""One session with an OpenEnv server, through the package's own client."""

import functools
import http.client
import json
import re
import time
import urllib.request
import weakref
from contextlib import suppress
from typing import Any, NoReturn
from urllib.parse import urlsplit

from infotree.envs.adapters import connections
from infotree.errors import InfrastructureError
from infotree.executors import waiting

_RETRY_DELAYS = (0.05, 0.1, 0.25, 0.5, 1)  # seconds; the server takes a moment to free a closed session's slot
_CODE = re.compile(r"Server error: (.*) \(code: (\w+)\)", re.DOTALL)


class ServerError(InfrastructureError):
    """An error that the server sent. `code` is its kind."""

    def __init__(self, text: str, message: str = "", code: str = "") -> None:
        super().__init__(text)
        self.message, self.code = message, code


class OpenEnvSession:
    """One instance of the server's environment. It ends when this object is closed or garbage-collected."""

    def __init__(self, url: str, headers: dict[str, str], timeout: float) -> None:
        self._url, self._timeout = url, timeout
        self._client = _client_class()(url, connect_timeout_s=timeout, message_timeout_s=timeout, headers=headers)
        self._abandon = weakref.finalize(self, _abandon, self._client)

    def reset(self, arguments: dict[str, Any]) -> Any:
        """Connect, and start an episode."""
        for wait in (*_RETRY_DELAYS, None):
            try:
                self._request("connect")
                return self._request("reset", **arguments)
            except ServerError as error:
                if error.code != "CAPACITY_REACHED":
                    raise
                self._request("disconnect")
                if wait is None:
                    raise InfrastructureError(
                        f"{error} Each live branch holds a session. Give the server's create_app a larger "
                        "max_concurrent_envs, or lower max_branches."
                    ) from None
                time.sleep(wait)

    def step(self, action: dict[str, Any]) -> Any:
        return self._request("step", action)

    def close(self) -> None:
        if self._abandon.detach():
            with suppress(InfrastructureError):
                self._request("close")

    def _request(self, method: str, /, *arguments: Any, **named: Any) -> Any:
        waiting.allow(self._timeout)
        try:
            return connections.finish(_awaited(getattr(self._client, method), arguments, named))
        except Exception as error:
            if answer := _CODE.fullmatch(str(error)):
                raise ServerError(f"{_named(self._url)} failed: {answer[1]}", answer[1], answer[2]) from None
            cause = "it did not answer in time" if isinstance(error, TimeoutError) else repr(error)
            raise InfrastructureError(f"{_named(self._url)} failed: {cause}") from error

    def __reduce__(self) -> NoReturn:
        raise TypeError("the OpenEnv server holds this episode's state")


def fetch_schema(url: str, headers: dict[str, str], timeout: float) -> dict[str, Any]:
    is_local = urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1")  # the client also bypasses proxies for these
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({} if is_local else None))
    request = urllib.request.Request(f"{url}/schema")
    for name, value in headers.items():
        request.add_unredirected_header(name, value)
    try:
        with opener.open(request, timeout=timeout) as response:
            schema = json.load(response)
        return {part: dict(schema[part]) for part in ("action", "observation")}
    except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
        raise InfrastructureError(f"{_named(url)} gave no schema at /schema: {error!r}") from error


def _named(url: str) -> str:
    """Name the server without any password or query, since errors are stored with the trees."""
    parts = urlsplit(url)
    return f"The OpenEnv server at {parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


async def _awaited(method: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    return await method(*arguments, **named)  # the client is async only when it is called inside an event loop


def _abandon(client: Any) -> None:
    """Close the client without waiting, since garbage collection may run this on the event loop itself."""
    connections.begin(_awaited(client.close, (), {}))


@functools.cache
def _client_class() -> type:
    from openenv.core import GenericEnvClient

    class NonReconnectingClient(GenericEnvClient):
        async def _ensure_connected(self) -> None:
            """Do nothing. The base class would reconnect, and silently continue the episode in a new environment."""

    return NonReconnectingClient
