"""HTTP requests to addresses that the caller has chosen, bounded in time and size."""

import functools
import random
import socket
import ssl
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException
from typing import Any

from infotree.envs.web.addresses import Target
from infotree.envs.web.errors import UnavailableError, UnreadableError

MAX_BYTES = 20_000_000
ATTEMPTS = 3
FIRST_WAIT = 1.0
LONGEST_WAIT = 60.0
BUSY = frozenset({408, 429, 500, 502, 503, 504})
_HEADERS = {"User-Agent": "Mozilla/5.0 (compatible; InfoTree)", "Accept": "*/*", "Accept-Encoding": "gzip, deflate"}


class NoAnswerError(UnavailableError):
    """The request failed below the HTTP level. The fault may be the server's or this machine's."""


@dataclass(frozen=True)
class Response:
    status: int
    headers: Mapping[str, str]
    body: bytes  # empty unless the status is 2xx


def look_up(host: str, port: int) -> list[str]:
    """Resolve a host name to its IP addresses."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except socket.gaierror:
        raise NoAnswerError(f"the name {host} was not found") from None
    return list(dict.fromkeys(str(address[0]) for *_, address in found))


def request(
    target: Target,
    addresses: Sequence[str],
    timeout: float,
    headers: Mapping[str, str] | None = None,
    body: bytes | None = None,
) -> Response:
    """Send a GET, or POST a body, within `timeout` seconds in all. Follow no redirect, and use no proxy."""
    from urllib3.connection import HTTPConnection
    from urllib3.exceptions import DecodeError, HTTPError

    deadline = time.monotonic() + timeout
    headers = {**_HEADERS, "Host": target.authority, **(headers or {})}
    try:
        with (
            connect(addresses, target.port, timeout) as plain,
            _cut_off(plain, deadline),
            closing(HTTPConnection(target.host, target.port, timeout=timeout)) as connection,
        ):
            plain.settimeout(timeout)
            secure = target.scheme == "https"
            connection.sock = _tls().wrap_socket(plain, server_hostname=target.host) if secure else plain
            connection.request("GET" if body is None else "POST", target.path, body, headers, preload_content=False)
            with closing(connection.getresponse()) as reply:
                return Response(reply.status, reply.headers, _read(reply) if 200 <= reply.status < 300 else b"")
    except TimeoutError:
        raise NoAnswerError(f"no full answer came within {timeout:g} s") from None
    except ssl.SSLCertVerificationError as error:
        raise NoAnswerError(f"the site's certificate is not valid ({error.verify_message})") from None
    except DecodeError:
        raise UnavailableError("the reply is compressed wrongly") from None
    except (OSError, HTTPError, HTTPException) as error:
        # The exception's own text can quote the reply, and so a key that the server echoes.
        raise NoAnswerError(f"the connection failed ({type(error).__name__})") from None


def connect(addresses: Sequence[str], port: int, timeout: float) -> socket.socket:
    """Connect to the first address that answers. Each address gets an equal share of the timeout."""
    *others, last = addresses
    for address in others:
        with suppress(OSError):
            return socket.create_connection((address, port), timeout / len(addresses))
    return socket.create_connection((last, port), timeout / len(addresses))


def back_off(attempt: int, retry_after: str | None = None) -> bool:
    """Wait after a failed attempt, counted from 0, and say whether to try again."""
    wait = max(FIRST_WAIT * 2**attempt * random.SystemRandom().uniform(1, 1.5), _seconds(retry_after or ""))
    if attempt + 1 >= ATTEMPTS or wait > LONGEST_WAIT:
        return False
    time.sleep(wait)
    return True


def _seconds(retry_after: str) -> float:
    with suppress(ValueError):
        return float(retry_after)
    with suppress(ValueError, OverflowError):
        if date := parsedate_tz(retry_after):
            return mktime_tz(date) - time.time()
    return 0


def _read(reply: Any) -> bytes:
    too_large = UnreadableError(f"the page is larger than {MAX_BYTES / 1e6:g} MB")
    if (reply.length_remaining or 0) > MAX_BYTES:
        raise too_large
    body = bytearray()
    for chunk in reply.stream(1 << 16):  # decompresses no more than is asked for
        body += chunk
        if len(body) > MAX_BYTES:
            raise too_large
    return bytes(body)


@contextmanager
def _cut_off(connection: socket.socket, deadline: float) -> Iterator[None]:
    """Shut the socket down at the deadline. Its own timeout restarts at each byte, so a slow server could evade it."""

    def cut() -> None:
        with suppress(OSError):
            handle.shutdown(socket.SHUT_RDWR)

    with connection.dup() as handle:  # TLS takes over the original socket
        timer = threading.Timer(deadline - time.monotonic(), cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            if time.monotonic() >= deadline:  # a truncated body can look complete
                raise TimeoutError


@functools.cache
def _tls() -> ssl.SSLContext:
    import certifi

    context = ssl.create_default_context()
    context.load_verify_locations(certifi.where())
    return context
