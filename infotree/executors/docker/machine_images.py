"""Images committed from machines. Each is removed when its last user releases it."""

import os
import threading
from contextlib import suppress

from infotree.errors import SandboxError
from infotree.executors.docker.engine import Container, Engine, failures


class Image:
    """A reference-counted image, whose creator holds the first reference.

    An image with no parent is not ours, and is never removed.
    """

    def __init__(self, engine: Engine, name: str, parent: "Image | None" = None) -> None:
        self.name = name
        self._engine, self._parent, self._owner = engine, parent, os.getpid()
        self._users, self._lock = 1, threading.RLock()  # reentrant: a finalizer may call `release` under the lock

    def commit(self, container: Container, pause: bool = False) -> "Image":
        """Return a new image with the files of a container that was started from this image.

        Set `pause` if any process in the container may be running.
        """
        with failures("commit a machine"):
            name = self._engine.api.commit(container.id, pause=pause)["Id"]
        return Image(self._engine, name, self.hold())

    def hold(self) -> "Image":
        with self._lock:
            if self._users == 0:
                raise SandboxError("This snapshot is closed.")
            self._users += 1
        return self

    def release(self) -> None:
        if self._owner != os.getpid():
            return
        with self._lock:
            self._users -= 1
            is_last = self._users == 0
        if is_last and self._parent is not None:
            with suppress(SandboxError), failures("remove an image"):  # `infotree doctor` finds what is left
                self._engine.api.remove_image(self.name, noprune=True)
            self._parent.release()
