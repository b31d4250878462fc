"""Search back ends on the web. Results are cached. Failures raise, and are not cached."""

import json
import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import count as count_up
from typing import Any
from urllib.parse import urlencode

from infotree.envs.host.cache import cached
from infotree.envs.timeouts import checked_seconds
from infotree.envs.web import transport
from infotree.envs.web.addresses import parse_target
from infotree.envs.web.backend import Hit, SearchBackend
from infotree.envs.web.errors import UnavailableError, UnreadableError
from infotree.errors import InfrastructureError, require

_PROBE_QUERY = "weather"  # a service that finds nothing for this is not working
_BAD_REQUEST = (400, 413, 414, 422)
_ADVICE = {
    ("Serper", 400): "Check that the account has credits. A free one may refuse search_results above 10.",
    ("Serper", 401): "Check SERPER_API_KEY.",
    ("Serper", 403): "Check SERPER_API_KEY.",
    ("SearXNG", 403): "Add json to search.formats in its settings.yml.",
}


class _BadRequestError(InfrastructureError):
    """The service refused a request, because of either the query or the account."""


class _Service(SearchBackend):
    identity: Sequence[str]  # identifies the service in cache keys; must never hold an API key

    def search(self, query: str, count: int) -> list[Hit]:
        def load() -> dict[str, Any]:
            try:
                return {"hits": [astuple(hit) for hit in self._confirmed(query, count)]}
            except _BadRequestError:
                self._confirmed(_PROBE_QUERY, count)  # raises unless the query is to blame
                raise UnreadableError("the search service refuses this query. Use plain words, and fewer") from None

        return [
            Hit(*hit) for hit in cached("searches", [type(self).__name__, self.identity, query, count], load)["hits"]
        ]

    @abstractmethod
    def _ask(self, query: str, count: int) -> list[Hit] | None:
        """Return the results, or None if there are none and an outage could be the reason."""

    def _confirmed(self, query: str, count: int) -> list[Hit]:
        for attempt in count_up():
            if (hits := self._ask(query, count)) is not None:
                return hits[:count]
            # Accept an empty result only if a probe query succeeds both before and after it.
            if self._ask(_PROBE_QUERY, 1):
                if (hits := self._ask(query, count)) is not None:
                    return hits[:count]
                if self._ask(_PROBE_QUERY, 1):
                    return []
            if not transport.back_off(attempt):
                break
        raise InfrastructureError(
            f"{type(self).__name__} search finds nothing at all: it is down, blocked or out of reach. "
            "Wait, choose another service with search=, or work offline with corpus=."
        )


class DDGS(_Service):
    """Public search engines through the `ddgs` library. It needs no key, and the engines block heavy use.

    Args:
        engines: Names of its text engines. By default, all that search the whole web.
    """

    def __init__(self, engines: Sequence[str] = (), *, timeout: int = 10) -> None:
        self.identity = sorted([engines] if isinstance(engines, str) else engines)
        checked_seconds("timeout", timeout)
        self.timeout = timeout  # DDGS takes a whole number

    def check(self) -> None:
        self._engines()

    def _engines(self) -> Sequence[str]:
        require("web", "ddgs")
        from ddgs.engines import ENGINES

        known = ENGINES["text"]
        if unknown := [name for name in self.identity if name not in known]:
            raise InfrastructureError(f"ddgs has no engine {unknown[0]!r}. It has: {', '.join(known)}.")
        # The encyclopedias would go on answering while every real engine is blocked, and so hide the outage.
        return self.identity or [name for name in known if name not in ("wikipedia", "grokipedia")]

    def _ask(self, query: str, count: int) -> list[Hit] | None:
        engines = self._engines()
        from ddgs.ddgs import DDGS as Client
        from ddgs.exceptions import DDGSException

        try:
            rows = Client(timeout=self.timeout).text(query, max_results=count, backend=",".join(engines))
        except DDGSException:  # raised both for a blocked request and for a query without results
            return None
        return _hits(rows, "href", "body")


class SearXNG(_Service):
    """A SearXNG server with the JSON format switched on.

    Args:
        url: Its address. By default, `SEARXNG_URL`.
    """

    def __init__(self, url: str | None = None, *, timeout: float = 30) -> None:
        self.url = (url or os.environ.get("SEARXNG_URL", "")).strip().rstrip("/").removesuffix("/search")
        self.identity = [self.url]
        self.timeout = checked_seconds("timeout", timeout)

    def check(self) -> None:
        self._confirmed(_PROBE_QUERY, 1)  # a new server refuses JSON by default, and a query is free

    def _ask(self, query: str, count: int) -> list[Hit] | None:
        if not self.url:
            raise InfrastructureError("SearXNG needs its address. Set SEARXNG_URL, or pass search=SearXNG(url).")
        # These marks start commands, which redirect, or change the engines or the timeout.
        if not (words := " ".join(word.lstrip("!:<") for word in query.split()).strip()):
            return []
        url = f"{self.url}/search?{urlencode({'q': words, 'format': 'json'})}"
        reply = _call("SearXNG", url, "results", self.timeout)
        hits = _hits(reply["results"], "url", "content")
        return None if not hits and reply.get("unresponsive_engines") else hits


class Serper(_Service):
    """Google's results through serper.dev. The key is read from `SERPER_API_KEY` at each request, and never kept."""

    def __init__(self, url: str = "https://google.serper.dev/search", *, timeout: float = 30) -> None:
        self.url = url
        self.identity = [url]
        self.timeout = checked_seconds("timeout", timeout)

    def check(self) -> None:
        self._key()

    def _key(self) -> str:
        key = os.environ.get("SERPER_API_KEY", "").strip()
        if not (key and key.isascii() and key.isprintable()):
            raise InfrastructureError("Serper needs a key. Set SERPER_API_KEY to the one from serper.dev.")
        return key

    def _ask(self, query: str, count: int) -> list[Hit] | None:
        key = self._key()
        headers = {"X-API-KEY": key, "Content-Type": "application/json"}
        body = json.dumps({"q": query, "num": count}).encode()
        hits = _hits(_call("Serper", self.url, "organic", self.timeout, headers, body)["organic"], "link", "snippet")
        return [Hit(*(field.replace(key, "[key]") for field in astuple(hit))) for hit in hits]


SERVICES: dict[str, type[SearchBackend]] = {"ddgs": DDGS, "searxng": SearXNG, "serper": Serper}


def _hits(rows: Sequence[Mapping[str, Any]], url: str, text: str) -> list[Hit]:
    return [Hit(row.get("title") or "", row[url], row.get(text) or "") for row in rows if row.get(url)]


def _call(
    name: str, url: str, field: str, timeout: float, headers: Mapping[str, str] | None = None, body: bytes | None = None
) -> dict[str, Any]:
    """Return a service's JSON reply, which has a list under `field`. Errors never quote it: it may echo the API key."""
    for attempt in count_up():
        retry_after = None
        try:
            target = parse_target(url)
            response = transport.request(target, transport.look_up(target.host, target.port), timeout, headers, body)
            if response.status == 200:
                return _parse(response.body, field)
            problem = f"HTTP status {response.status}. {_ADVICE.get((name, response.status), '')}"
            if response.status in _BAD_REQUEST:
                raise _BadRequestError(f"{name} search failed: {problem}".strip())
            passing, retry_after = response.status in transport.BUSY, response.headers.get("Retry-After")
        except UnreadableError as error:
            problem, passing = f"{error}.", isinstance(error, UnavailableError)
        if not passing or not transport.back_off(attempt, retry_after):
            break
    raise InfrastructureError(f"{name} search failed: {problem}".strip())


def _parse(body: bytes, field: str) -> dict[str, Any]:
    try:
        reply = json.loads(body)
    except ValueError:
        reply = None
    if not isinstance(reply, dict) or not isinstance(reply.get(field), list):
        raise UnavailableError(f"the reply is not JSON with a list of {field!r}")
    return reply
