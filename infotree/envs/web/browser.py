"""Fetching the text of a web page, with address checks, retries and a cache."""

import time
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from typing import Any
from urllib.parse import unquote, urljoin

from infotree.envs.host.cache import cached
from infotree.envs.web import converters, transport
from infotree.envs.web.addresses import Target, is_public, parse_target
from infotree.envs.web.errors import UnavailableError, UnreadableError
from infotree.errors import InfrastructureError

Hosts = Collection[tuple[str, int | None]]

MAX_REDIRECTS = 10
FAILURE_SECONDS = 3600  # how long a failure is cached: enough for a tree's branches to agree, but a site can come back
# If none of these sites answers, this machine is offline.
LANDMARKS = ("https://example.com/", "https://www.wikipedia.org/robots.txt", "https://www.bing.com/robots.txt")


def read_page(target: Target, allowed: Hosts, web: bool, timeout: float) -> str:
    """Return the text at a URL. Without `web`, only the allowed hosts are reached.

    Raises:
        UnreadableError: The page is dead, refused or not text.
        InfrastructureError: This machine has no network.
    """

    def load() -> dict[str, Any]:
        try:
            final, response = _follow(target, allowed, web, timeout)
            name = unquote(final.path.partition("?")[0])
            return {
                "text": converters.convert(response.body, name, response.headers.get("Content-Type", ""), final.url)
            }
        except UnreadableError as error:
            return {"error": str(error), "expires": time.time() + FAILURE_SECONDS}

    # The access rules are in the key, so that the cache cannot leak a page to an environment that may not see it.
    entry = cached("pages", [converters.VERSION, target.url, sorted(map(str, allowed)), web], load)
    if "error" in entry:
        raise UnreadableError(entry["error"])
    return entry["text"]


def _check_network(timeout: float) -> None:
    """Raise unless a well-known site shows a valid certificate, which a captive portal or firewall cannot fake."""
    for url in LANDMARKS:
        target = parse_target(url)
        with suppress(transport.NoAnswerError):
            transport.request(target, transport.look_up(target.host, target.port), timeout)
            return
    raise InfrastructureError(
        "This machine cannot reach the web (browse uses no proxy). Restore the network, or work offline with corpus=."
    )


def _follow(target: Target, allowed: Hosts, web: bool, timeout: float) -> tuple[Target, transport.Response]:
    for _ in range(MAX_REDIRECTS + 1):
        trusted = target.is_among(allowed)
        if not trusted and not web:
            raise UnreadableError("the web is not available here; open a URL that search gave")
        response = _get(target, trusted, timeout)
        if 200 <= response.status < 300:
            return target, response
        if not 300 <= response.status < 400 or "Location" not in response.headers:
            raise UnreadableError(f"the site answered with HTTP status {response.status}")
        location = response.headers["Location"]
        with suppress(UnicodeError):  # headers are read as Latin-1, but sites send UTF-8
            location = location.encode("latin-1").decode()
        try:
            target = parse_target(urljoin(target.url, location))
        except (ValueError, UnreadableError):
            raise UnreadableError("the site redirects to something other than an http or https URL") from None
    raise UnreadableError(f"the site redirects more than {MAX_REDIRECTS} times")


def _get(target: Target, trusted: bool, timeout: float) -> transport.Response:
    attempts = count()
    while True:
        attempt = next(attempts)
        try:
            addresses = transport.look_up(target.host, target.port)
            if not trusted and not all(map(is_public, addresses)):
                raise UnreadableError(f"{target.host} is a private or local address, which is not allowed")
            response = transport.request(target, addresses, timeout)
        except UnavailableError:
            # Check after every failure, since an outage may be over by the time of the last attempt.
            if not trusted:
                _check_network(timeout)
            if not transport.back_off(attempt):
                raise
        else:
            busy = response.status in transport.BUSY
            if not busy or not transport.back_off(attempt, response.headers.get("Retry-After")):
                return response
