"""The protocol that every executor implements. `tests/executors/test_conformance.py` is its full statement."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, Self

Language = Literal["python", "bash"]


@dataclass(frozen=True)
class Result:
    """What one call did. Whatever the code itself does wrong is a result, never an exception."""

    output: str  # standard output and error as they were interleaved, cut to the executor's limit
    status: Literal["ok", "error", "timeout", "crash"] = "ok"  # "error": an exception, or a non-zero exit


class Resource(ABC):
    """Something that holds processes or files until it is closed or collected."""

    @abstractmethod
    def close(self) -> None:
        """Free it. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Sandbox(Resource):
    """One episode's interpreter, shell and files. One thread uses it at a time; a dead one raises `SandboxError`."""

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


class Snapshot(Resource):
    """A frozen state. It outlives its source and its forks, and they outlive it."""

    @abstractmethod
    def fork(self) -> Sandbox:
        """Start an independent sandbox from this state. Any thread may call this, any number of times."""


class Executor(Resource):
    """Starts sandboxes, from any thread. Closing it closes all its sandboxes and snapshots."""

    @abstractmethod
    def start(self) -> Sandbox:
        """Start an empty sandbox."""

    @abstractmethod
    def check(self) -> None:
        """Raise `SandboxError`, with the remedy, if this executor cannot work here."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Gymnasium copies an environment's arguments, and the copies should share one executor
