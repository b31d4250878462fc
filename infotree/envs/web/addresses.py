"""Which URLs and addresses `browse` may reach. Nothing here uses the network."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from infotree.envs.web.errors import UnreadableError

_PORTS = {"http": 80, "https": 443}
_MAX_URL = 8000
_NAT64 = ip_network("64:ff9b::/96")
_GLOBAL_UNICAST = ip_network("2000::/3")
# Non-public blocks, some of which `ipaddress` misses. The last is Azure's host agent, whose address looks public.
_SPECIAL = [ip_network(block) for block in ("192.0.0.0/24", "192.88.99.0/24", "3fff::/20", "168.63.129.16/32")]


def is_public(address: str) -> bool:
    """Return whether an IP address is on the public internet. An IPv4 address embedded in IPv6 is checked as IPv4."""
    ip = ip_address(address)
    if isinstance(ip, IPv6Address):
        inner = IPv4Address(int(ip) & 0xFFFFFFFF) if ip in _NAT64 else ip.ipv4_mapped or ip.sixtofour
        if inner is not None:
            return is_public(str(inner))
        if ip not in _GLOBAL_UNICAST:
            return False
    return ip.is_global and not ip.is_multicast and not any(ip in block for block in _SPECIAL)


@dataclass(frozen=True)
class Target:
    """A parsed URL. It is parsed only once, so that the URL that is checked is the URL that is requested."""

    scheme: str
    host: str
    port: int
    path: str  # with the query

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == _PORTS[self.scheme] else f"{host}:{self.port}"

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.authority}{self.path}"

    def is_among(self, hosts: Collection[tuple[str, int | None]]) -> bool:
        return (self.host, None) in hosts or (self.host, self.port) in hosts


def parse_target(url: str) -> Target:
    """Read an http or https URL, or raise `UnreadableError`."""
    from urllib3.util import parse_url

    if len(url) > _MAX_URL:
        raise UnreadableError(f"the URL is longer than {_MAX_URL} characters")
    try:
        parts = parse_url(url.strip())
        host = _plain_host(parts.host or "")
    except ValueError:
        raise UnreadableError("that is not a valid http or https URL") from None
    if parts.scheme not in _PORTS or not host:
        raise UnreadableError("only URLs that start with http:// or https:// can be opened")
    if parts.auth is not None:
        raise UnreadableError("a URL with a user name or password cannot be opened")
    return Target(parts.scheme, host, _PORTS[parts.scheme] if parts.port is None else parts.port, parts.request_uri)


def parse_hosts(hosts: str | Iterable[str]) -> frozenset[tuple[str, int | None]]:
    """Read `allow_hosts`: names or addresses, each with or without a port."""
    return frozenset(_parse_host(entry) for entry in ([hosts] if isinstance(hosts, str) else hosts))


def _parse_host(entry: str) -> tuple[str, int | None]:
    from urllib3.util import parse_url

    problem = ValueError(f'allow_hosts takes hosts such as "wiki.internal" or "127.0.0.1:8000", not {entry!r}.')
    if not isinstance(entry, str) or any(mark in entry for mark in "/*@,?# "):
        raise problem
    try:
        parts = parse_url(f"http://[{entry}]" if entry.count(":") > 1 and "[" not in entry else f"http://{entry}")
        host = _plain_host(parts.host or "")
    except ValueError:
        raise problem from None
    if not host:
        raise problem
    return host, parts.port


def _plain_host(host: str) -> str:
    if any(character <= " " or character == "\x7f" for character in host):
        raise ValueError("a host has no spaces or control characters")
    return host.strip("[]").rstrip(".").encode("idna").decode().lower()
