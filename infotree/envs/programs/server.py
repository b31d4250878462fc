"""The HTTP server that all episodes of a program share. It listens on loopback, and a key selects the episode."""

import asyncio
import json
import logging
import math
import os
import secrets
import socket
import threading
import urllib.request
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import NamedTuple, Protocol

from aiohttp import web

from infotree.envs.programs import chat_completions, responses
from infotree.envs.programs.calls import Answer, ModelCall, RequestError
from infotree.openai_api.reply import Json

logger = logging.getLogger(__name__)

MODEL = "policy"  # a request may name any other
MOST_BYTES = 16 << 20  # of a request, which is far more text than any context holds
_HOST = "127.0.0.1"


@dataclass(frozen=True)
class Endpoint:
    """What a program needs to call the model. The key works until its episode ends."""

    base_url: str
    api_key: str = field(repr=False)
    model: str = MODEL


class Attempt(NamedTuple):
    """What OpenAI's clients say about a request in its headers. Other clients say nothing."""

    is_retry: bool
    is_blocking: bool  # whether the client is the synchronous one
    timeout: float  # the seconds after which the client hangs up

    @classmethod
    def of(cls, headers: Mapping[str, str]) -> "Attempt":
        timeout = math.inf
        with suppress(KeyError, ValueError):
            timeout = float(headers["x-stainless-read-timeout"])
        is_retry = headers.get("x-stainless-retry-count", "0") != "0"
        return cls(is_retry, headers.get("x-stainless-async") == "false", timeout)


class Caller(Protocol):
    """The running program that a key belongs to."""

    @property
    def answers(self) -> Sequence[Answer]: ...

    def check_live(self) -> None: ...

    def submit(self, call: ModelCall, attempt: Attempt) -> Future[tuple[Answer, int]]: ...

    def note_refusal(self, error: RequestError) -> None: ...


class EndpointServer:
    """Starts with the first episode, on a thread of its own, and stops when it is collected or the process ends."""

    def __init__(self) -> None:
        self._callers: dict[str, Caller] = {}
        self._base_url, self._lock = "", threading.Lock()

    def open(self, caller: Caller) -> Endpoint:
        """Return an endpoint whose requests go to this caller."""
        with self._lock:
            self._base_url = self._base_url or self._start()
        self._callers[key := f"sk-{secrets.token_hex(24)}"] = caller
        return Endpoint(self._base_url, key)

    def forget(self, endpoint: Endpoint) -> None:
        self._callers.pop(endpoint.api_key, None)

    def _start(self) -> str:
        _bypass_proxies()
        listener, stop = socket.create_server((_HOST, 0), backlog=4096), Future[None]()
        serving = _serve(listener, self._callers, stop)
        threading.Thread(target=asyncio.run, args=[serving], name="infotree-endpoint", daemon=True).start()
        weakref.finalize(self, stop.set_result, None).atexit = False
        return f"http://{_HOST}:{listener.getsockname()[1]}/v1"


def _bypass_proxies() -> None:
    """Keep clients from sending loopback requests to an HTTP proxy, as they would on many clusters."""
    proxies = urllib.request.getproxies_environment()
    if proxies.keys() & {"http", "all"} and not {_HOST, "*"} & set(proxies.get("no", "").replace(" ", "").split(",")):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(filter(None, [proxies.get("no"), _HOST]))


async def _serve(listener: socket.socket, callers: dict[str, Caller], stop: Future[None]) -> None:
    app = web.Application(client_max_size=MOST_BYTES)
    app.router.add_route("*", "/{path:.*}", partial(_handle_and_close, callers))
    # A handler is cancelled when its client hangs up, which is how a retry is told from a second, equal call.
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1)
    await runner.setup()
    await web.SockSite(runner, listener, backlog=4096).start()
    await asyncio.wrap_future(stop)
    await runner.cleanup()


async def _handle_and_close(callers: dict[str, Caller], request: web.Request) -> web.Response:
    """Keep no connection alive. Programs make a client for each episode, and its sockets would pile up unclosed."""
    response = await _handle(callers, request)
    response.force_close()
    return response


async def _handle(callers: dict[str, Caller], request: web.Request) -> web.Response:
    caller = callers.get(request.headers.get("Authorization", "").removeprefix("Bearer ").strip())
    try:
        if caller is None:
            raise RequestError.wrong_key()
        caller.check_live()
        match request.method, request.path.rstrip("/"):
            case "POST", "/v1/chat/completions":
                return await _complete(chat_completions, caller, request)
            case "POST", "/v1/responses":
                return await _complete(responses, caller, request)
            case "GET", "/v1/models":
                model = {"id": MODEL, "object": "model", "created": 0, "owned_by": "infotree"}
                return web.json_response({"object": "list", "data": [model]})
        known = "InfoTree's endpoint serves POST /v1/chat/completions and /v1/responses"
        raise RequestError(f"{known}, and not {request.method} {request.path:.80}.", code="unknown_url", status=404)
    except RequestError as error:
        return _refuse(caller, error)
    except Exception as error:  # the program may swallow our own fault, so its run has to be told too
        logger.exception("The endpoint failed.")
        return _refuse(caller, RequestError(f"InfoTree's endpoint failed with {error!r:.200}.", status=500))


def _refuse(caller: Caller | None, error: RequestError) -> web.Response:
    if caller is not None:
        caller.note_refusal(error)
    kind = "server_error" if error.status == 500 else "invalid_request_error"
    details = {"message": str(error), "type": kind, "param": error.param, "code": error.code}
    return web.json_response({"error": details}, status=error.status)


async def _complete(api: ModuleType, caller: Caller, request: web.Request) -> web.Response:
    body = await _body(request)
    call = api.read(body, caller.answers)
    answer, number = await asyncio.wrap_future(caller.submit(call, Attempt.of(request.headers)))
    whole = api.response(answer, number, body)
    if body.get("stream"):
        return web.Response(text="".join(api.events(whole, body)), content_type="text/event-stream")
    return web.json_response(whole)


async def _body(request: web.Request) -> Json:
    try:
        body = json.loads(await request.read())
    except web.HTTPRequestEntityTooLarge:
        message = f"The request is larger than {MOST_BYTES >> 20} MiB."
        raise RequestError(message, code="request_too_large", status=413) from None
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise RequestError("The request's body must be a JSON object.", code="invalid_json")
    return body
