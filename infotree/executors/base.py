"""The protocol that every executor implements. `tests/executors/test_conformance.py` specifies it in full."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

from infotree.errors import SandboxError

Language = Literal["python", "bash"]


@dataclass(frozen=True)
class Result:
    """The result of running code in a sandbox. An error in that code is reported here, and never raised.

    Attributes:
        output: Standard output and error as they were interleaved, cut to the executor's limit.
        status: How the call ended. "error" means an exception or a non-zero exit code.
        figures: The paths, in the sandbox, of the pictures that Python drew. The next call reuses those paths.
    """

    output: str
    status: Literal["ok", "error", "timeout", "crash"] = "ok"
    figures: tuple[str, ...] = ()


class Resource(ABC):
    """Something that holds processes or files until it is closed or garbage-collected."""

    @abstractmethod
    def close(self) -> None:
        """Free the resource. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Sandbox(Resource):
    """One episode's Python interpreter, shell and files.

    Only one thread may use it at a time. A sandbox that has died raises `SandboxError`.
    """

    @abstractmethod
    def run(self, language: Language, code: str, timeout: float) -> Result:
        """Run code in the persistent interpreter or shell.

        A timeout or crash ends that call and its children, and keeps the state that earlier calls built.
        """

    @abstractmethod
    def write_file(self, path: str, data: bytes) -> None:
        """Write a file, making its folders. A relative path starts at the working folder."""

    @abstractmethod
    def read_file(self, path: str) -> bytes:
        """Read a file of the sandbox, or raise the `OSError` that says why not."""

    @abstractmethod
    def snapshot(self) -> "Snapshot":
        """Freeze the present state, or raise `ForkError` if a fork of it would differ."""


@dataclass(frozen=True)
class Exit:
    """The exit code and output of a program that `Machine.execute` ran."""

    code: int | None  # None after a timeout
    stdout: str
    stderr: str


class Machine(Sandbox):
    """A sandbox that is a whole throwaway machine, with a live shell as root. Its forks are machines too."""

    @abstractmethod
    def execute(self, argv: Sequence[str], timeout: float) -> Exit:
        """Run a program as root in its own process, outside the shell. Its background jobs keep running."""


class Snapshot(Resource):
    """The saved state of a sandbox. The snapshot, its source and its forks can each be closed independently."""

    @abstractmethod
    def fork(self) -> Sandbox:
        """Start an independent sandbox from this state. Any thread may call this, any number of times."""


class Executor(Resource):
    """The base class of executors, which start sandboxes. Any thread may use one.

    Closing an executor closes all its sandboxes and snapshots.
    """

    _queues = False  # whether a start or a fork may wait until another sandbox closes

    @abstractmethod
    def start(self) -> Sandbox:
        """Start an empty sandbox."""

    def start_machine(self) -> Machine:
        """Start a whole machine, if this executor has them."""
        raise SandboxError(f'{type(self).__name__} has no whole machines. Use executor="docker" or executor="e2b".')

    @abstractmethod
    def check(self) -> None:
        """Raise `SandboxError`, with the remedy, if this executor cannot work here."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Gymnasium copies an environment's arguments, and the copies should share one executor
