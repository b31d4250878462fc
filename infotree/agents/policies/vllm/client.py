"""An HTTP client for a vLLM server."""

import json
import socket
import threading
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from infotree.errors import ServerLostError

_PAUSES = (0.5, 2.0, 8.0)  # seconds before each retry
_CONNECT_TIMEOUT, _REPLY_TIMEOUT = 10, 1800


def server_root(base_url: str) -> str:
    """Validate a base URL, and return it without the /v1 that OpenAI's clients want."""
    parts = urlsplit(base_url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError(f"The base URL must start with http:// or https://, unlike {base_url!r}.")
    return base_url.rstrip("/").removesuffix("/v1")


class APIClient:
    """A JSON client whose requests another thread can abort with `hang_up`, which makes the server drop the work."""

    def __init__(self, base_url: str, api_key: str | None) -> None:
        self._base_url, self._parts = base_url, urlsplit(base_url)
        self._headers = {"Content-Type": "application/json"}
        self._headers |= {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self._sockets: set[socket.socket] = set()
        self._hung_up = threading.Event()

    def call(self, path: str, body: dict[str, Any] | None = None) -> Any:
        """Send a request and return the JSON reply. Retrying is safe, because a sampling request has its own seed."""
        problem, start = "the request was given up", time.monotonic()
        for pause in (0, *_PAUSES):
            if self._hung_up.wait(pause):
                break
            try:
                status, text = self._exchange(path, body, _REPLY_TIMEOUT)
                if status == 200:
                    return json.loads(text)
            except (OSError, HTTPException, json.JSONDecodeError) as error:
                problem = repr(error)
                if time.monotonic() - start > _REPLY_TIMEOUT:
                    break
                continue
            problem = f"status {status}, {text:.1000}"
            if status < 500 and status not in (408, 429):
                raise ValueError(f"The vLLM server at {self._base_url} refused {path}: {problem}")
        raise ServerLostError(f"The vLLM server at {self._base_url} failed: {problem}")

    def status(self, path: str) -> int | None:
        """Return the HTTP status of a single GET, or None if the server does not answer promptly."""
        try:
            return self._exchange(path, None, _CONNECT_TIMEOUT)[0]
        except (OSError, HTTPException):
            return None

    def hang_up(self) -> None:
        self._hung_up.set()
        for each in self._sockets.copy():
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _exchange(self, path: str, body: dict[str, Any] | None, timeout: float) -> tuple[int, str]:
        kind = HTTPSConnection if self._parts.scheme == "https" else HTTPConnection
        with closing(kind(self._parts.netloc, timeout=_CONNECT_TIMEOUT)) as connection:
            connection.connect()
            ours = connection.sock
            ours.settimeout(timeout)
            self._sockets.add(ours)
            try:
                if self._hung_up.is_set():  # `hang_up` was called while connecting
                    raise ConnectionAbortedError
                payload = None if body is None else json.dumps(body).encode()
                connection.request("POST" if payload else "GET", self._parts.path + path, payload, self._headers)
                response = connection.getresponse()
                return response.status, response.read().decode(errors="replace")
            finally:
                self._sockets.discard(ours)
