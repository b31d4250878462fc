"""The relay, which runs inside the virtual machine as root and uses only the standard library.

`start` leaves the supervisor running behind a socket, and `call` passes it one message and prints the reply.
`start-machine` and `call-machine` do the same for a whole machine's server. An E2B fork drops running commands, which
is harmless because no command runs between calls.
"""

import binascii
import os
import socket
import sys
import time

FOLDER = "/run/infotree"
ARCHIVE = f"{FOLDER}/code.zip"
REQUEST = f"{FOLDER}/request"  # for a message that is too long to be an argument
SOCKET = f"{FOLDER}/socket"
_LOG = f"{FOLDER}/log"
_NOBODY = 65534
_BOOT = "import sys; sys.path[0] = sys.argv.pop(); from guest.server import main; main()"


def start(message: bytes) -> None:
    import json  # imported here, or every call would be slower
    import subprocess

    config = json.loads(message)
    os.chmod(FOLDER, 0o755)
    os.chmod(ARCHIVE, 0o644)
    control, theirs = socket.socketpair()
    with theirs, open(os.devnull, "r+b") as null, open(_LOG, "wb") as log:
        settings = {**config["supervisor"], "control": theirs.fileno()}
        subprocess.Popen(
            [sys.executable, "-c", _BOOT, json.dumps(settings), ARCHIVE],
            stdin=null,
            stdout=log,
            stderr=log,
            cwd="/",
            env={**config["variables"], "PATH": f"{os.path.dirname(sys.executable)}:/usr/bin:/bin:/usr/sbin:/sbin"},
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            user=_NOBODY,
            group=_NOBODY,
            extra_groups=[],
        )
    if not control.recv(1 << 16):
        _fail()
    os.umask(0o077)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(SOCKET)
    listener.listen()
    if os.fork():
        return
    os.setsid()
    for fd in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), fd)
    while True:
        with listener.accept()[0] as connection:
            socket.send_fds(control, [bytes(8)], [connection.fileno()])  # id 0 announces a new connection


def start_machine(program: bytes) -> None:
    import subprocess

    with open(_LOG, "wb") as log:
        server = subprocess.Popen(
            [sys.executable, "-I", "-S", "-"],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env={},
            start_new_session=True,
        )
    assert server.stdin
    with server.stdin:
        server.stdin.write(program)
    while server.poll() is None:
        with socket.socket(socket.AF_UNIX) as connection:
            if connection.connect_ex(SOCKET) == 0:
                return
        time.sleep(0.005)
    _fail()


def call(message: bytes) -> None:
    with _send(message) as connection, connection.makefile("rb") as reader:
        sizes = reader.read(12)  # of the header and of the body
        _print(sizes + reader.read(int.from_bytes(sizes[:4], "big") + int.from_bytes(sizes[4:], "big")))


def call_machine(message: bytes) -> None:
    with _send(message) as connection, connection.makefile("rb") as reader:
        _print(reader.readline())


def _send(message: bytes) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(SOCKET)
    connection.sendall(message)
    return connection


def _print(reply: bytes) -> None:
    if not reply:
        raise ConnectionError("it hung up")
    sys.stdout.buffer.write(binascii.b2a_base64(reply))  # the SDK decodes a command's output as text


def _fail() -> None:
    with open(_LOG, errors="replace") as log:
        sys.exit(log.read(4000) or "its supervisor exited at once")


def main(verb: str, argument: str) -> None:
    if not (message := binascii.a2b_base64(argument)):
        with open(REQUEST, "rb") as file:
            message = file.read()
        os.unlink(REQUEST)
    {"start": start, "call": call, "start-machine": start_machine, "call-machine": call_machine}[verb](message)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(f"its supervisor is gone or cannot start ({error})")
