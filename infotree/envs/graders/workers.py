"""Worker processes for comparing maths answers, on a `Worker` and a `Pool` that the file converter uses too.

SymPy can spend hours inside one C call, so only killing a process stops it. The kernel does that once a comparison
has used its share of CPU time, so a busy machine makes grading slower and never changes a verdict. The workers are
plain subprocesses because the daemonic workers of an AsyncVectorEnv may not use multiprocessing.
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
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from infotree.errors import InfrastructureError

CPU_SECONDS = 5.0
_WALL_SECONDS = 600.0  # a worker that is silent for this long is stuck or starved, which is not the model's doing
_MEMORY_BYTES = 1 << 30
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")


class UnreadableGoldError(InfrastructureError):
    """A gold answer is not maths that the grader can read, so no reply can be called wrong."""


class _WorkerDiedError(InfrastructureError):
    pass


class Worker:
    """A subprocess that takes a JSON request a line. `name` is what errors call it."""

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
                start_new_session=True,  # Ctrl-C is for the owner; a worker leaves when its input closes
            )
        except OSError as error:
            raise InfrastructureError(f"{name} could not start: {error}") from error

    def send(self, value: Any) -> None:
        request = (json.dumps(value) + "\n").encode()
        with suppress(BrokenPipeError):  # the read that follows says why it died
            while request:
                request = request[self.process.stdin.write(request) :]

    def receive(self, size: int) -> bytes:
        """Up to `size` bytes of output, or none if the worker has ended."""
        poll = select.poll()
        poll.register(self.process.stdout, select.POLLIN)
        if not poll.poll(_WALL_SECONDS * 1000):
            raise InfrastructureError(f"{self.name} gave no answer in {_WALL_SECONDS:g} s.")
        return self.process.stdout.read(size)

    def ending(self) -> str:
        """How a worker that has ended did so."""
        status = self.process.wait()
        self._log.seek(0)
        return f"{self.name} exited with status {status}. {self._log.read()[-1000:].decode(errors='replace')}".strip()

    def stop(self) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError, PermissionError):  # it has just ended
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.let_go()

    def let_go(self) -> None:
        for file in (self.process.stdin, self.process.stdout, self._log):
            file.close()


W = TypeVar("W", bound=Worker)


class Pool(Generic[W]):
    """Idle workers, and a slot for each that may be busy. They end with this process, and a fork starts its own."""

    def __init__(self, most: int = 8) -> None:
        self._size = min(os.cpu_count() or 1, most)
        self.idle: list[W] = []
        self.slots = threading.Semaphore(self._size)
        atexit.register(self.stop)
        os.register_at_fork(after_in_child=self._leave_workers_to_parent)

    def stop(self) -> None:
        """End the idle workers. New ones start on demand."""
        while self.idle:
            self.idle.pop().stop()

    def _leave_workers_to_parent(self) -> None:
        self.slots = threading.Semaphore(self._size)
        while self.idle:
            self.idle.pop().let_go()


def limit_resources(memory: int) -> None:
    """In a worker: allow this many more bytes, and let the CPU timer, `ITIMER_PROF`, end the process."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    with suppress(OSError, ValueError):  # no /proc, or a lower limit is in force
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + memory, in_use + memory))


class _Worker(Worker):
    def __init__(self) -> None:
        super().__init__("The maths grader", _COMMAND, os.environ)

    def compare(self, gold: str, answers: list[str], tolerances: tuple[str, ...]) -> bool:
        self.send([gold, answers, tolerances, CPU_SECONDS])
        # The worker answers in two steps, so that running out of time on the gold is not held against the model.
        step = self._read()
        if step == b"+":
            step = self._read()
            if step in (b"0", b"1", b"timeout"):
                return step == b"1"
        if step in (b"?", b"timeout"):
            raise UnreadableGoldError(
                f"The gold answer {gold!r:.200} cannot be read as maths. Correct that row, or name another column."
            )
        raise InfrastructureError(f"The maths grader sent {step!r} out of turn.")

    def _read(self) -> bytes:
        if byte := self.receive(1):
            return byte
        if self.process.wait() == -signal.SIGPROF:
            return b"timeout"
        raise _WorkerDiedError(self.ending())


class _Pool(Pool[_Worker]):
    def compare(self, gold: str, answers: list[str], tolerances: tuple[str, ...], fresh: bool) -> bool:
        with self.slots:
            worker = None
            with suppress(IndexError):
                worker = None if fresh else self.idle.pop()
            worker = worker or _Worker()
            in_step = False
            try:
                verdict = worker.compare(gold, answers, tolerances)
                in_step = True
                return verdict
            except UnreadableGoldError:
                in_step = True
                raise
            finally:
                if in_step and worker.process.poll() is None:
                    self.idle.append(worker)
                else:
                    worker.stop()


_pool = _Pool()


def compare(gold: str, answers: list[str], tolerances: tuple[str, ...]) -> bool:
    """Run `answers.agree` in a worker, from any thread. An answer that uses up the CPU time is wrong."""
    try:
        return _pool.compare(gold, answers, tolerances, fresh=False)
    except _WorkerDiedError:  # it may have been killed while it was idle
        return _pool.compare(gold, answers, tolerances, fresh=True)


def serve() -> None:
    """The worker's side: a JSON request a line on standard input, single bytes on standard output."""
    replies = os.dup(1)
    os.dup2(2, 1)  # a stray print must not be taken for a reply
    from infotree.envs.graders import answers, expressions

    expressions.forbid_eval()
    limit_resources(_MEMORY_BYTES)
    for line in sys.stdin:
        gold, stated, tolerances, seconds = json.loads(line)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        if answers.are_verbatim(gold, stated):
            os.write(replies, b"+1")
        elif answers.is_readable(gold):
            os.write(replies, b"+")
            signal.setitimer(signal.ITIMER_PROF, seconds)
            os.write(replies, b"1" if answers.agree(gold, stated, tolerances) else b"0")
        else:
            os.write(replies, b"?")
        signal.setitimer(signal.ITIMER_PROF, 0)
