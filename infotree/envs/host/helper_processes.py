"""Helper processes on the host, for work that can be stopped only by killing its process.

They are plain subprocesses because the daemonic workers of an AsyncVectorEnv may not use multiprocessing.
"""

import atexit
import json
import os
import resource
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from infotree.errors import InfrastructureError
from infotree.executors import waiting

_WALL_SECONDS = 600.0  # a worker that is silent for this long is stuck or starved, which is not the model's fault


class HelperProcess:
    """A worker subprocess that reads one JSON request per line. `name` identifies it in error messages."""

    def __init__(self, name: str, command: Sequence[str], env: Mapping[str, str]) -> None:
        self.name = name
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in stop)
            self.process: Any = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**env, **settings},
                start_new_session=True,  # only the parent gets Ctrl-C; a worker exits when its input closes
            )
        except OSError as error:
            raise InfrastructureError(f"{name} could not start: {error}") from error

    def send(self, value: Any) -> None:
        request = (json.dumps(value) + "\n").encode()
        with suppress(BrokenPipeError):  # the next read reports why the worker died
            while request:
                request = request[self.process.stdin.write(request) :]

    def receive(self, size: int) -> bytes:
        """Read up to `size` bytes of the worker's output. The result is empty if the worker has exited."""
        poll = select.poll()
        poll.register(self.process.stdout, select.POLLIN)
        if not poll.poll(_WALL_SECONDS * 1000):
            raise InfrastructureError(f"{self.name} gave no answer in {_WALL_SECONDS:g} s.")
        return self.process.stdout.read(size)

    def exit_message(self) -> str:
        """Wait for the worker to exit, and return a message with its exit status and the end of its stderr."""
        status = self.process.wait()
        self._log.seek(0)
        return f"{self.name} exited with status {status}. {self._log.read()[-1000:].decode(errors='replace')}".strip()

    def stop(self) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError, PermissionError):  # the worker has just exited
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.close_files()

    def close_files(self) -> None:
        for file in (self.process.stdin, self.process.stdout, self._log):
            file.close()


W = TypeVar("W", bound=HelperProcess)


class HelperPool(Generic[W]):
    """Idle workers, and a semaphore that limits busy workers. Workers stop at exit, and a fork starts its own."""

    def __init__(self, most: int = 8) -> None:
        self._size = min(os.cpu_count() or 1, most)
        self.idle: list[W] = []
        self.slots = waiting.Slots(self._size)
        atexit.register(self.stop)
        os.register_at_fork(after_in_child=self._leave_workers_to_parent)

    def stop(self) -> None:
        """End the idle workers. New ones start on demand."""
        while self.idle:
            self.idle.pop().stop()

    def _leave_workers_to_parent(self) -> None:
        self.slots = waiting.Slots(self._size)
        while self.idle:
            self.idle.pop().close_files()


def limit_resources(memory: int) -> None:
    """Limit this process to `memory` more bytes, and let the CPU timer, `ITIMER_PROF`, kill it."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    with suppress(OSError, ValueError):  # no /proc, or a lower limit is in force
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + memory, in_use + memory))
