"""A session with an MCP server, through the official client. With a command, each session has its own process."""

import asyncio
import base64
import json
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from typing import IO, Any, NoReturn

from infotree.envs import pictures
from infotree.envs.adapters import connections
from infotree.errors import InfrastructureError
from infotree.executors import waiting

# A shell wrapper that kills its process group, which the client gives it, when the server exits or this process dies in
# any way. The client alone would leave behind the server's children, and a server that ignores the end of its input.
_GUARD = (
    '(while kill -0 "$PPID"; do sleep 1; done; kill -s KILL -- "-$$") </dev/null >/dev/null 2>&1 & '
    '"$@"; kill -s KILL -- "-$$"'
)
_TRANSPORT_STATUSES = (401, 403, 408, 429, 502, 503, 504)  # HTTP statuses that are no error of the tool
# The client's messages for other HTTP errors without a body.
_GENERIC_ERRORS = ("Server returned an error response", "Not Found")
_CLOSE_TIMEOUT = 15  # seconds; the client kills a process after about 4


@dataclass(frozen=True)
class MCPServerSpec:
    """How to start or connect to an MCP server. `place` is a URL or a command."""

    place: str | tuple[str, ...]
    variables: Mapping[str, str] = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    folder: str | None
    start_timeout: float
    needs_session: bool

    def __str__(self) -> str:
        # Show only part of the URL or command: the rest may hold a secret, and errors are stored with the trees.
        if isinstance(self.place, str):
            return f"The MCP server at {self.place.partition('?')[0].partition('//')[2].rpartition('@')[2]}"
        return f"The MCP server {' '.join(self.place[:2])!r}"


class MCPSession:
    """A thread-safe session that opens at its first request, and ends when it is closed or garbage-collected."""

    def __init__(self, server: MCPServerSpec) -> None:
        self._connection = _Connection(server)
        self._close = weakref.finalize(self, self._connection.close)

    @property
    def is_usable(self) -> bool:
        return self._close.alive and not self._connection.has_failed

    def list_tools(self) -> list[Any]:
        return connections.finish(self._connection.request(_list_tools))

    def call(self, name: str, arguments: dict[str, Any], timeout: float) -> tuple[str, bool]:
        """Call a tool, and return `(output, is_error)`. Other failures raise `InfrastructureError`."""
        waiting.allow(timeout)
        return connections.finish(self._connection.request(_call, name, arguments, timeout))

    def close(self) -> None:
        self._close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("the MCP server holds this episode's state")


class _Connection:
    """A session's client, and the asyncio task that holds it open, since one task must both enter and exit it."""

    def __init__(self, server: MCPServerSpec) -> None:
        self.has_failed = False
        self._server, self._owner = server, os.getpid()
        self._client: Any = None
        self._holder: asyncio.Task[None] | None = None
        self._is_settled, self._stop, self._has_ended = asyncio.Event(), asyncio.Event(), Future[None]()
        self._cause, self._stderr_tail = "it was closed", ""
        self._is_closed = self._has_session_id = False
        self._log: IO[bytes] | None = None
        self._thread: threading.Thread | None = None

    async def request(self, work: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        if self._holder is None and not self._is_closed:
            self._thread = threading.current_thread()
            self._holder = asyncio.create_task(self._hold())
        if self._holder is not None:
            await self._is_settled.wait()
        if self._client is None:
            raise self._failure(self._cause)
        if self._server.needs_session and not self._has_session_id:
            raise ValueError(f'{self._server} gives out no session ids, so state="session" cannot be true of it.')
        try:
            return await work(self._client, self._server.start_timeout, *arguments)
        except Exception as error:
            raise self._failure(_explained(error)) from error

    def close(self) -> None:
        self._is_closed = True
        if self._holder is not None and self._owner == os.getpid():
            self._holder.get_loop().call_soon_threadsafe(self._stop.set)
            # Garbage collection may run this on the loop, which must not block.
            if threading.current_thread() is not self._thread:
                with suppress(TimeoutError):
                    self._has_ended.result(_CLOSE_TIMEOUT)

    async def _hold(self) -> None:
        try:
            async with AsyncExitStack() as stack:
                client = await self._make_client(stack)
                async with asyncio.timeout(self._server.start_timeout):
                    self._client = await stack.enter_async_context(client)
                self._is_settled.set()
                await self._stop.wait()
        except Exception as error:
            self._cause = _explained(error)
        finally:
            self._client = None
            self._is_settled.set()
            self._has_ended.set_result(None)

    async def _make_client(self, stack: AsyncExitStack) -> Any:
        """Create the client, with result validation off: it costs a request, and the model reads results as text."""
        import httpx2
        from mcp import Client, StdioServerParameters, stdio_client
        from mcp.client.streamable_http import streamable_http_client

        server = self._server
        if isinstance(server.place, str):
            hooks = {"response": [self._see_response]}
            http = httpx2.AsyncClient(
                headers=server.headers, timeout=httpx2.Timeout(server.start_timeout, read=None), event_hooks=hooks
            )
            transport = streamable_http_client(
                server.place, http_client=await stack.enter_async_context(http), keep_open_on_network_error=True
            )
            # The 2026 protocol has no sessions, so they need the legacy mode.
            return Client(transport, mode="legacy" if server.needs_session else "auto", validate_tool_results=False)
        copy = None
        if server.folder is not None:
            copy = stack.enter_context(tempfile.TemporaryDirectory(prefix="infotree-mcp-", ignore_cleanup_errors=True))
            await asyncio.to_thread(shutil.copytree, server.folder, copy, dirs_exist_ok=True)
        log: Any = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 (the stack closes it)
        self._log = log
        stack.callback(self._save_stderr_tail)
        parameters = StdioServerParameters(
            command="/bin/sh", args=["-c", _GUARD, "sh", *server.place], env=dict(server.variables), cwd=copy
        )
        return Client(stdio_client(parameters, log), validate_tool_results=False)

    async def _see_response(self, response: Any) -> None:
        import httpx2

        self._has_session_id |= "mcp-session-id" in response.headers
        if response.request.method == "POST" and response.status_code in _TRANSPORT_STATUSES:
            raise httpx2.NetworkError(f"it answered with HTTP status {response.status_code}")

    def _save_stderr_tail(self) -> None:
        if self._log is not None and not self._log.closed:
            size = os.fstat(self._log.fileno()).st_size
            self._stderr_tail = os.pread(self._log.fileno(), 1000, max(size - 1000, 0)).decode(errors="replace")

    def _failure(self, cause: str) -> InfrastructureError:
        self.has_failed = True
        self._save_stderr_tail()
        return InfrastructureError(f"{self._server} failed: {cause}\n{self._stderr_tail}".strip())


async def _list_tools(client: Any, patience: float) -> list[Any]:
    tools, cursor = [], None
    async with asyncio.timeout(patience):
        while True:
            page = await client.list_tools(cursor=cursor, cache_mode="refresh")
            tools += page.tools
            if (cursor := page.next_cursor) is None:
                return tools


async def _call(client: Any, patience: float, name: str, arguments: dict[str, Any], timeout: float) -> tuple[str, bool]:
    try:
        async with asyncio.timeout(timeout):
            result = await client.call_tool(name, arguments)
    except TimeoutError:
        # Raises if the server has hung, which is not the model's fault.
        await _list_tools(client, min(patience, max(timeout, 5)))
        return f"timed out after {timeout:g} s. The call may still take effect.", True
    except Exception as error:
        if not _is_refusal(error):
            raise
        return str(error), True
    return _text(result), result.is_error


def _is_refusal(error: Any) -> bool:
    """Return whether the error is the server's answer to the call, and not a similar-looking failure of the client."""
    from mcp import MCPError, types

    broken = (types.CONNECTION_CLOSED, types.REQUEST_TIMEOUT, types.PARSE_ERROR, types.INVALID_REQUEST)
    if type(error) is not MCPError or error.message in _GENERIC_ERRORS:
        return False
    # Many servers use the code CONNECTION_CLOSED for their own errors too.
    return error.code not in broken or (error.code == types.CONNECTION_CLOSED and error.message != "Connection closed")


def _text(result: Any) -> str:
    parts = []
    for block in result.content:
        inner = getattr(block, "resource", block)
        text = _picture(block.data) if block.type == "image" else getattr(inner, "text", None)
        parts.append(f"[{block.type}: {getattr(inner, 'uri', 'not shown')}]" if text is None else text)
    if (data := result.structured_content) is not None and not _says_the_same(parts, data):
        text = json.dumps(data, ensure_ascii=False)
        for block in result.content:  # some servers repeat a picture's or a file's bytes here
            encoded = getattr(block, "data", None) or getattr(getattr(block, "resource", None), "blob", "")
            text = text.replace(f'"{encoded}"', '"..."') if encoded else text
        parts.append(text)
    return pictures.Illustrated(*parts) if any(map(pictures.is_picture, parts)) else "\n".join(parts)


def _says_the_same(parts: list[Any], data: Any) -> bool:
    """Return whether a result's texts already hold its structured content.

    The SDKs wrap a value that is not an object, as in `{"result": 5}`, and write each item of a list as its own text.
    """
    texts = [part for part in parts if isinstance(part, str)]
    if not texts:
        return False
    values = [data, *data.values()] if isinstance(data, dict) and len(data) == 1 else [data]
    return any(
        any(_spells(text, value) for text in [*texts, "\n".join(texts)])
        or (isinstance(value, list) and len(value) == len(texts) and all(map(_spells, texts, value)))
        for value in values
    )


def _spells(text: str, value: Any) -> bool:
    try:
        return text == value or json.loads(text) == value
    except (ValueError, RecursionError):
        return False


def _picture(data: str) -> Any:
    try:
        return pictures.checked(base64.b64decode(data))
    except ValueError as error:
        return f"[A picture cannot be shown: {error}.]"


def _explained(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    return f"{error}" + (f" ({error.__cause__})" if error.__cause__ and str(error.__cause__) else "")
