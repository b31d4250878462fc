"""Sandboxes and snapshots, as the supervisor holds them."""

import errno
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from . import descriptors, image
from .call import CallRunner
from .errors import Lost, Unforkable
from .handle import Handle
from .spaces import Space


class GuestState:
    """A worker and its files. Hold `lock` to use or close it."""

    def __init__(self, worker: Handle, space: Space, files: image.Entry | None = None) -> None:
        self.worker, self.space, self.files = worker, space, files
        self.lock = threading.RLock()
        self.closed = False

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.worker.close()


class GuestSnapshot(GuestState):
    """A saved state. The snapshot without files is the warm interpreter, whose forks are new episodes."""

    directory: str
    open_files: list[descriptors.OpenFile]

    def fork(self) -> "GuestSandbox":
        with self.lock:
            if self.closed:
                raise Lost("it is closed")
            worker = self.worker.copy()
        sandbox = None
        try:
            space = self.space.branch(worker, self.files)
            sandbox = GuestSandbox(worker, space, self.files)
            with space.in_place():
                if self.files:
                    worker.ask("reopen", self.directory, self.open_files)
                else:
                    worker.ask("begin", space.working_folder, space.temporary_folder)
        except BaseException as error:
            (sandbox or worker).close()
            if self.files and isinstance(error, OSError | RecursionError):
                raise Unforkable(f"its files could not be restored ({error})") from None
            raise
        return sandbox


class GuestSandbox(GuestState):
    def run(
        self, language: str, code: str, timeout: float, limits: dict[str, int], host: int
    ) -> tuple[dict[str, object], bytes]:
        call = CallRunner(self.worker, self.space, limits, host)
        try:
            with self.space.calling(self.worker):
                return call.run(language, code, timeout)
        finally:
            self.worker = call.worker

    def snapshot(self) -> GuestSnapshot:
        pid = self.worker.pid
        try:
            # Lock the worker: forking an earlier snapshot briefly gives it an extra descriptor.
            with self.space.in_place(), self.worker.lock:
                self.worker.ask("settle")
                descriptors.check_mappings(pid, self.space.folders)
                directory, open_files = descriptors.directory(pid), descriptors.open_files(self.worker)
            self.files = image.capture(self.space.root, self.files)
        except (OSError, RecursionError) as error:
            if not self.worker.is_alive():
                raise Lost("its process is gone") from None
            raise Unforkable(f"its files could not be read ({error})") from None
        snapshot = GuestSnapshot(self.worker.share(), self.space, self.files)
        snapshot.directory, snapshot.open_files = directory, open_files
        return snapshot

    def read_file(self, path: str, limit: int) -> bytes:
        with self._open(path, writing=False) as file:
            if os.fstat(file.fileno()).st_size > limit or len(data := file.read()) > limit:
                raise OSError(errno.EFBIG, "too large")
        return data

    def write_file(self, path: str, data: bytes) -> None:
        with self._open(path, writing=True) as file:
            file.write(data)
        self.space.given += len(data)

    @contextmanager
    def _open(self, path: str, writing: bool) -> Iterator[BinaryIO]:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC if writing else os.O_RDONLY
        with self.space.in_place(), self.worker.lock:
            self.worker.send("open", path, flags | os.O_NONBLOCK, writing)
            _, fds = self.worker.receive()
        if not fds:
            raise Lost("its process broke the protocol")
        try:
            if not stat.S_ISREG(mode := os.fstat(fds[0]).st_mode):
                raise OSError(errno.EISDIR if stat.S_ISDIR(mode) else errno.EINVAL, "not a regular file")
            with open(fds[0], "wb" if writing else "rb", closefd=False) as file:
                yield file
        finally:
            os.close(fds[0])

    def close(self) -> None:
        if not self.closed:
            super().close()
            self.space.close()
