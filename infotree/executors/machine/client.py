"""The host's side of a machine. The host runs `program(...)` in the machine as root, and exchanges lines with it."""

import base64
import functools
import json
from abc import abstractmethod
from collections.abc import Sequence
from importlib import resources
from typing import Any

from infotree.errors import SandboxError
from infotree.executors import waiting
from infotree.executors.base import Exit, Language, Machine, Result
from infotree.executors.limits import checked_timeout

_GRACE = 120  # seconds that a reply may take beyond the request's own timeout
_LOADER = """\
import sys
for name, source in {sources!r}:
    module = sys.modules[name] = type(sys)(name)
    exec(compile(source, name, "exec"), vars(module))
    if name != {package!r}:
        setattr(sys.modules[{package!r}], name.rpartition(".")[2], module)
"""


def program(output_limit: int, socket: str | None = None) -> str:
    """Return Python source that serves requests on its standard streams, or on the Unix socket at `socket`."""
    start = f"serve({output_limit})" if socket is None else f"listen({output_limit}, {socket!r})"
    return f"{_loader()}module.{start}\n"


@functools.cache
def _loader() -> str:
    package = __name__.rpartition(".")[0]
    modules = ("processes", "files", "shell", "server")
    sources = [(f"{package}.{name}", (resources.files(package) / f"{name}.py").read_text()) for name in modules]
    return _LOADER.format(sources=[(package, ""), *sources], package=package)


class ServedMachine(Machine):
    """A machine in which `program` runs. Subclasses add `_exchange`, `snapshot` and `close`."""

    @abstractmethod
    def _exchange(self, request: bytes, timeout: float) -> bytes:
        """Send one line and return the line that answers it, or raise `SandboxError`."""

    def run(self, language: Language, code: str, timeout: float) -> Result:
        if language != "bash":
            raise SandboxError(f"A whole machine runs bash, not {language}. Start python3 from its shell.")
        code, timeout = code.encode(errors="backslashreplace").decode(), checked_timeout(timeout)
        waiting.allow(timeout)
        match value := self._act("run", code, timeout, timeout=timeout):
            case [str(output), "ok" | "error" | "timeout" | "crash" as status]:
                return Result(output, status)
        raise _bad_reply(value)

    def execute(self, argv: Sequence[str], timeout: float) -> Exit:
        if isinstance(argv, str) or not argv:
            raise ValueError(f"argv must be a list of a program and its arguments, not {argv!r}")
        waiting.allow(timeout := checked_timeout(timeout))
        match value := self._act("execute", list(argv), timeout, timeout=timeout):
            case [int() | None as code, str(stdout), str(stderr)]:
                return Exit(code, stdout, stderr)
        raise _bad_reply(value)

    def write_file(self, path: str, data: bytes) -> None:
        self._act("write_file", _checked(path), base64.b64encode(data).decode())

    def read_file(self, path: str) -> bytes:
        value = self._request("read_file", _checked(path))
        try:
            return base64.b64decode(value)
        except (TypeError, ValueError):
            raise _bad_reply(value) from None

    def _act(self, name: str, *arguments: Any, timeout: float = 0) -> Any:
        """Send a request that may change the machine. A subclass can override this to record requests for replay."""
        return self._request(name, *arguments, timeout=timeout)

    def _request(self, name: str, *arguments: Any, timeout: float = 0) -> Any:
        line = self._exchange(json.dumps([name, *arguments]).encode() + b"\n", timeout + _GRACE)
        try:
            reply = json.loads(line)
        except (ValueError, RecursionError):
            raise _bad_reply(line) from None
        match reply:
            case {"value": value}:
                return value
            case {"errno": number, "error": error} if name in ("read_file", "write_file"):
                raise OSError(number, error, arguments[0])
            case {"error": error}:
                raise SandboxError(f"The machine failed to {name}: {error}")
        raise _bad_reply(line)


def _bad_reply(reply: object) -> SandboxError:
    return SandboxError(f"The machine gave no proper reply: {reply!r:.500}")


def _checked(path: str) -> str:
    if "\0" in path:
        raise ValueError("A path cannot hold a NUL character.")
    return path
