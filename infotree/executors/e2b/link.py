"""The host's side of the relay in one virtual machine."""

import base64
import functools
import io
import shlex
import zipfile
from pathlib import Path
from typing import Literal

from infotree.errors import SandboxError
from infotree.executors.e2b import relay
from infotree.executors.e2b.fleet import Lease
from infotree.executors.e2b.threads import call_in_thread

_LONGEST_ARGUMENT = 64 << 10  # Linux takes 128 KiB, and base64 adds a third
_PATIENCE = 120  # seconds to wait for the machine, beyond a call's own timeout


def boot(lease: Lease, verb: Literal["start", "start-machine"], message: bytes) -> None:
    """Upload this version's guest code and start it. A template holds no guest code, which could go stale."""
    _upload(lease, relay.ARCHIVE, _archive())
    exchange(lease, verb, message, _PATIENCE, 0)


def exchange(lease: Lease, verb: str, message: bytes, seconds: float, most: int) -> bytes:
    """Send a message and return the reply, which is limited to about `most` bytes. On failure, discard the machine."""
    lease.check()

    def send() -> bytes:
        if is_long := len(message) > _LONGEST_ARGUMENT:
            _upload(lease, relay.REQUEST, message)
        reply = _relay(lease, verb, "" if is_long else base64.b64encode(message).decode(), seconds, 2 * most)
        try:
            return base64.b64decode(reply)
        except ValueError:
            raise SandboxError("the E2B sandbox sent a garbled reply") from None

    try:
        return call_in_thread(send)
    except BaseException:
        lease.abandon()  # the request may or may not have taken effect
        raise


def _upload(lease: Lease, path: str, data: bytes) -> None:
    timeout = _PATIENCE + len(data) / 1e5
    lease.fleet.service.call(
        "send a file", lambda: lease.vm.files.write(path, data, user="root", request_timeout=timeout)
    )


def _relay(lease: Lease, verb: str, argument: str, seconds: float, most: int) -> str:
    service, room = lease.fleet.service, most + (1 << 16)

    def count(text: str) -> None:
        nonlocal room
        if (room := room - len(text)) < 0:
            raise SandboxError("the sandbox sent a reply that is too long")

    def wait() -> str:
        try:
            return str(command.wait(on_stdout=count, on_stderr=count).stdout)
        except service.sdk.CommandExitException as error:
            raise SandboxError(f"the E2B sandbox failed: {error.stderr.strip()[-4000:] or error.error}") from None

    line = shlex.join(["exec", "python3", "-I", "-S", relay.ARCHIVE, verb, argument])
    # Not a login shell, which would read files that the model may have changed.
    options = {"shell": ["/bin/sh", "-c"], "user": "root", "cwd": "/", "timeout": seconds + _PATIENCE}
    command = service.call("reach a sandbox", lambda: lease.vm.commands.run(line, background=True, **options))
    return service.call("finish a call", wait, give_up=lambda: True)  # no retry: the command has started


@functools.cache
def _archive() -> bytes:
    executors, buffer = Path(__file__).parents[1], io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__main__.py", Path(relay.__file__).read_bytes())
        for path in sorted(executors.glob("guest/*.py")):
            archive.writestr(path.relative_to(executors).as_posix(), path.read_bytes())
    return buffer.getvalue()
