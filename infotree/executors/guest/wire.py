"""Messages between the host and the supervisor: a JSON header and a body of bytes, both limited in size."""

import json
import socket
import struct
import time
from collections.abc import Callable
from typing import Any

Header = dict[str, Any]

# On the control socket: the id of something to close, or 0 together with the descriptor of a new connection.
CONTROL = struct.Struct("!Q")
_SIZES = struct.Struct("!IQ")
_MAX_HEADER = 1 << 16


def pack(header: Header, body: bytes = b"") -> bytes:
    text = json.dumps(header).encode()
    return _SIZES.pack(len(text), len(body)) + text + body


def send(connection: socket.socket, header: Header, body: bytes = b"") -> None:
    connection.sendall(pack(header, body), socket.MSG_NOSIGNAL)


def receive(connection: socket.socket, max_body: int, deadline: float | None = None) -> tuple[Header, bytes]:
    """Read one message. Raise `ValueError` if it is malformed, and `OSError` if it is late or cut off."""
    return unpack(lambda size: _read(connection, size, deadline), max_body)


def unpack(read: Callable[[int], bytes], max_body: int) -> tuple[Header, bytes]:
    """Read one message with `read`, which must return exactly as many bytes as it is asked for."""
    header_size, body_size = _SIZES.unpack(read(_SIZES.size))
    if header_size > _MAX_HEADER or body_size > max_body:
        raise ValueError("the message is too long")
    data = read(header_size + body_size)
    try:
        header = json.loads(data[:header_size])
    except RecursionError:
        raise ValueError("the message is nested too deeply") from None
    if not isinstance(header, dict):
        raise ValueError("the message is not an object")
    return header, data[header_size:]


def _read(connection: socket.socket, size: int, deadline: float | None) -> bytes:
    parts = []
    while size:
        if deadline is not None:
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError("timed out")
            connection.settimeout(left)
        if not (part := connection.recv(min(size, 1 << 20))):
            raise ConnectionError("the connection closed")
        parts.append(part)
        size -= len(part)
    return b"".join(parts)
