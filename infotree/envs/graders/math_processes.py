"""Worker processes for comparing maths answers.

SymPy can spend hours inside one C call, so only killing a process stops it. The kernel does that once a comparison
has used its share of CPU time, so a busy machine makes grading slower and never changes a verdict.
"""

import json
import os
import signal
import sys
from contextlib import suppress
from typing import Any, NamedTuple

from infotree.envs.host.helper_processes import HelperPool, HelperProcess, limit_resources
from infotree.errors import InfrastructureError

CPU_SECONDS = 5.0
_MEMORY_BYTES = 1 << 30
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")


class Verdict(NamedTuple):
    is_right: bool
    as_maths: bool  # False if the gold could not be parsed, and was compared as text


class _WorkerDiedError(InfrastructureError):
    pass


class _Worker(HelperProcess):
    def __init__(self) -> None:
        super().__init__("The maths grader", _COMMAND, os.environ)

    def compare(self, question: list[Any]) -> Verdict:
        self.send([*question, CPU_SECONDS])
        # The worker replies in two steps, to show whether the gold or the answer caused a timeout.
        if (reading := self._read()) == b"timeout":
            return Verdict(False, as_maths=False)
        if reading not in (b"+", b"?") or (result := self._read()) not in (b"0", b"1", b"timeout"):
            raise InfrastructureError("The maths grader answered out of turn.")
        return Verdict(result == b"1", as_maths=reading == b"+")

    def _read(self) -> bytes:
        if byte := self.receive(1):
            return byte
        if self.process.wait() == -signal.SIGPROF:
            return b"timeout"
        raise _WorkerDiedError(self.exit_message())


class _Pool(HelperPool[_Worker]):
    def compare(self, question: list[Any], fresh: bool) -> Verdict:
        with self.slots:
            worker = None
            with suppress(IndexError):
                worker = None if fresh else self.idle.pop()
            worker = worker or _Worker()
            in_step = False
            try:
                verdict = worker.compare(question)
                in_step = True
                return verdict
            finally:
                if in_step and worker.process.poll() is None:
                    self.idle.append(worker)
                else:
                    worker.stop()


_pool = _Pool()


def compare(gold: str, answers: list[str], earlier: list[str], tolerances: tuple[str, ...]) -> Verdict:
    """Run `answers.agree` in a worker, from any thread. An answer that uses up the CPU time is wrong."""
    question = [gold, answers, earlier, tolerances]
    try:
        return _pool.compare(question, fresh=False)
    except _WorkerDiedError:  # the worker may have been killed while it was idle
        return _pool.compare(question, fresh=True)


def serve() -> None:
    """Run the worker's loop: read one JSON request per line of stdin, and reply with single bytes on stdout."""
    replies = os.dup(1)
    os.dup2(2, 1)  # a stray print must not be taken for a reply
    from infotree.envs.graders import answers, expressions

    expressions.forbid_eval()
    limit_resources(_MEMORY_BYTES)
    for line in sys.stdin:
        gold, stated, earlier, tolerances, seconds = json.loads(line)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        if answers.are_verbatim(gold, stated):
            os.write(replies, b"+1")
        else:
            is_maths = answers.is_readable(gold)
            os.write(replies, b"+" if is_maths else b"?")
            signal.setitimer(signal.ITIMER_PROF, seconds)
            is_right = answers.agree(gold, stated, earlier, tolerances) if is_maths else answers.same_text(gold, stated)
            os.write(replies, b"1" if is_right else b"0")
        signal.setitimer(signal.ITIMER_PROF, 0)
