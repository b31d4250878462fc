"""Where a sandbox's files live. Every branch of an episode finds its own files at the same paths."""

import os
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

from . import image
from .handle import Handle
from .quota import Quota


class Space(ABC):
    """The base class of the storage for one sandbox's files."""

    root: int  # a folder that holds all of the sandbox's files, except while they are `in_place`
    working_folder: str
    temporary_folder: str
    folders: tuple[str, ...]  # every path at which the worker sees those files
    given = 0  # bytes that the host has written
    _newest_first: bool | None = None

    @abstractmethod
    def branch(self, worker: Handle, files: image.Entry | None) -> "Space":
        """Return a new space for a newly forked worker, filled with `files`, or empty for a new episode."""

    @abstractmethod
    def close(self) -> None:
        """Free the files. `branch` still works afterwards."""

    def in_place(self) -> AbstractContextManager[object]:
        """Return a context in which the sandbox's files are at the paths that the worker uses."""
        return nullcontext()

    def calling(self, worker: Handle) -> AbstractContextManager[object]:
        """Return the context to hold during a call."""
        return self.in_place()

    def isolate_call(self, fork: Handle) -> None:  # noqa: B027
        """Isolate the process that is about to run a call, if this kind of space needs that."""

    def quota(self, worker: Handle) -> Quota | None:
        """Return a `Quota` that enforces a call's disk limit, or None if no quota is needed."""
        return None

    def _fill(self, files: image.Entry | None) -> None:
        if Space._newest_first is None:
            Space._newest_first = image.lists_newest_first(self.root)
        if files:
            image.restore(files, self.root, Space._newest_first)
        else:
            for name in ("work", "shm", "tmp"):
                os.mkdir(name, 0o755, dir_fd=self.root)
