"""Worker processes for comparing maths answers.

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
from contextlib import suppress
from pathlib import Path
from typing import Any

from infotree.errors import InfrastructureError

CPU_SECONDS = 5.0
_WALL_SECONDS = 600.0  # a worker that is silent for this long is stuck or starved, which is not the model's doing
_MEMORY_BYTES = 1 << 30
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")


class UnreadableGoldError(InfrastructureError):
    """A gold answer is not maths that the grader can read, so no reply can be called wrong."""


class _WorkerDiedError(InfrastructureError):
    pass


class _Worker:
    def __init__(self) -> None:
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in stop)
            self.process: Any = subprocess.Popen(
                _COMMAND,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=os.environ | settings,
                start_new_session=True,  # Ctrl-C is for the owner; a worker leaves when its input closes
            )
        except OSError as error:
            raise InfrastructureError(f"The maths grader could not start: {error}") from error

    def compare(self, gold: str, answers: list[str], tolerances: tuple[str, ...]) -> bool:
        request = (json.dumps([gold, answers, tolerances, CPU_SECONDS]) + "\n").encode()
        with suppress(BrokenPipeError):  # the read that follows says why it died
            while request:
                request = request[self.process.stdin.write(request) :]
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
        poll = select.poll()
        poll.register(self.process.stdout, select.POLLIN)
        if not poll.poll(_WALL_SECONDS * 1000):
            raise InfrastructureError(f"The maths grader gave no answer in {_WALL_SECONDS:g} s.")
        if byte := self.process.stdout.read(1):
            return byte
        if self.process.wait() == -signal.SIGPROF:
            return b"timeout"
        self._log.seek(0)
        log = self._log.read()[-1000:].decode(errors="replace")
        raise _WorkerDiedError(f"The maths grader exited with status {self.process.returncode}. {log}".strip())

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.let_go()

    def let_go(self) -> None:
        for file in (self.process.stdin, self.process.stdout, self._log):
            file.close()


class _Pool:
    def __init__(self) -> None:
        self.idle: list[_Worker] = []
        self.slots = threading.Semaphore(min(os.cpu_count() or 1, 8))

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


@atexit.register
def stop() -> None:
    """End the idle workers. New ones start on demand."""
    while _pool.idle:
        _pool.idle.pop().stop()


def _leave_workers_to_parent() -> None:
    global _pool
    inherited, _pool = _pool, _Pool()
    for worker in inherited.idle:
        worker.let_go()


os.register_at_fork(after_in_child=_leave_workers_to_parent)


def serve() -> None:
    """The worker's side: a JSON request a line on standard input, single bytes on standard output."""
    replies = os.dup(1)
    os.dup2(2, 1)  # a stray print must not be taken for a reply
    from infotree.envs.graders import answers, expressions

    expressions.forbid_eval()
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    with suppress(OSError, ValueError):  # no /proc, or a lower limit is in force
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + _MEMORY_BYTES, in_use + _MEMORY_BYTES))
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
