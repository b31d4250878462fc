"""Messages between the host and the supervisor: a JSON object and a run of bytes, both bounded."""

import json
import socket
import struct
import time
from typing import Any

Header = dict[str, Any]

# On the control socket: the id of something to close, or 0 together with the descriptor of a new connection.
CONTROL = struct.Struct("!Q")
_SIZES = struct.Struct("!IQ")
_MAX_HEADER = 1 << 16


def send(connection: socket.socket, header: Header, body: bytes = b"") -> None:
    text = json.dumps(header).encode()
    connection.sendall(_SIZES.pack(len(text), len(body)) + text + body, socket.MSG_NOSIGNAL)


def receive(connection: socket.socket, max_body: int, deadline: float | None = None) -> tuple[Header, bytes]:
    """Read one message. Raises `ValueError` if it is malformed, and `OSError` if it is late or cut off."""
    header_size, body_size = _SIZES.unpack(_read(connection, _SIZES.size, deadline))
    if header_size > _MAX_HEADER or body_size > max_body:
        raise ValueError("the message is too long")
    data = _read(connection, header_size + body_size, deadline)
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
