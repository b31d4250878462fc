"""Worker processes for converting files, which the model or a stranger may have written.

A worker imports the libraries once, and forks a child for each file. The kernel bounds that child's memory and CPU
time, so a busy machine makes a conversion slower and never changes its result.
"""

import atexit
import importlib
import json
import os
import resource
import select
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from infotree.envs.web import formats
from infotree.envs.web.errors import UnreadableError, require
from infotree.errors import InfrastructureError

VERSION = 1  # part of cache keys: raise it when the same bytes would give another text
MAX_BYTES = 50_000_000
CPU_SECONDS = 30.0
MEMORY_BYTES = 1 << 30
_WALL_SECONDS = 600  # a worker that is silent for this long is starved, which is not the file's doing
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")
_OUT_OF_MEMORY = 3
_CRASHES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, -signal.SIGILL, -signal.SIGFPE, -signal.SIGTRAP)


def check() -> None:
    """Raise, with the remedy, if a library for some format is missing."""
    require(*sorted({module for modules in formats.MODULES.values() for module in modules}))


def convert(data: bytes, name: str, content_type: str = "", url: str = "") -> str:
    """Run `formats.to_text` in a worker, from any thread."""
    if len(data) > MAX_BYTES:
        raise UnreadableError(f"it is larger than {MAX_BYTES / 1e6:g} MB")
    modules = formats.MODULES[formats.kind_of(data, name, content_type)]
    require(*modules)
    with tempfile.TemporaryDirectory(prefix="infotree-convert-") as folder:
        Path(folder, "input").write_bytes(data)
        job = {"folder": folder, "labels": [name, content_type, url], "modules": modules}
        status = _pool.run(job | {"seconds": CPU_SECONDS, "memory": MEMORY_BYTES})
        if status == -signal.SIGPROF:
            raise UnreadableError(f"reading it takes more than {CPU_SECONDS:g} s")
        if status == _OUT_OF_MEMORY:
            raise UnreadableError(f"reading it takes more than {MEMORY_BYTES >> 20} MB of memory")
        if status in _CRASHES:
            raise UnreadableError("it crashed the converter")
        if status != 0:
            raise InfrastructureError(f"The file converter ended with status {status}.")
        reply = json.loads(Path(folder, "output").read_bytes())
    if "fault" in reply:
        raise InfrastructureError(f"The file converter failed; is infotree[web] installed?\n{reply['fault']}")
    if "error" in reply:
        raise UnreadableError(reply["error"])
    return reply["text"]


class _Worker:
    def __init__(self) -> None:
        # Not the whole environment, which holds keys.
        env = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH", "TMPDIR") if name in os.environ}
        env |= {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed in let_go)
        self.process: Any = subprocess.Popen(
            _COMMAND,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=env,
            start_new_session=True,  # Ctrl-C is for the owner; a worker leaves when its input closes
        )

    def run(self, job: dict[str, Any]) -> int:
        request = (json.dumps(job) + "\n").encode()
        with suppress(BrokenPipeError):  # the read that follows says why it died
            while request:
                request = request[self.process.stdin.write(request) :]
        poll = select.poll()
        poll.register(self.process.stdout, select.POLLIN)
        if not poll.poll(_WALL_SECONDS * 1000):
            raise InfrastructureError(f"The file converter gave no answer in {_WALL_SECONDS} s.")
        if line := self.process.stdout.readline():
            return int(line)
        self._log.seek(0)
        raise InfrastructureError(f"The file converter died. {self._log.read()[-1000:].decode(errors='replace')}")

    def stop(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.let_go()

    def let_go(self) -> None:
        for file in (self.process.stdin, self.process.stdout, self._log):
            file.close()


class _Pool:
    def __init__(self) -> None:
        self.idle: list[_Worker] = []
        self.slots = threading.Semaphore(min(os.cpu_count() or 1, 4))

    def run(self, job: dict[str, Any]) -> int:
        with self.slots:
            worker = self._take()
            try:
                status = worker.run(job)
            except BaseException:
                worker.stop()
                raise
            self.idle.append(worker)
            return status

    def _take(self) -> _Worker:
        with suppress(IndexError):
            while (worker := self.idle.pop()).process.poll() is not None:
                worker.stop()
            return worker
        return _Worker()


_pool = _Pool()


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
    """The worker's side: a JSON job a line on standard input, its child's exit status a line on standard output."""
    replies = os.dup(1)
    os.dup2(2, 1)  # a stray print must not be taken for a reply
    for line in sys.stdin:
        job = json.loads(line)
        for module in job["modules"]:
            importlib.import_module(module)
        if (child := os.fork()) == 0:
            status = 1
            try:
                os.close(replies)
                _confine(job["seconds"], job["memory"])
                Path(job["folder"], "output").write_text(json.dumps(_convert(job)))
                status = 0
            except MemoryError:
                status = _OUT_OF_MEMORY
            finally:
                os._exit(status)
        os.write(replies, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def _convert(job: dict[str, Any]) -> dict[str, str]:
    try:
        return {"text": formats.to_text(Path(job["folder"], "input").read_bytes(), *job["labels"])}
    except UnreadableError as error:
        return {"error": str(error)}
    except (ImportError, OSError):
        return {"fault": traceback.format_exc()}


def _confine(seconds: float, memory: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # a noisy parser must not fill the log
    os.dup2(1, 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):  # no /proc, or a lower limit is in force
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + memory, in_use + memory))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    signal.setitimer(signal.ITIMER_PROF, seconds)
    sys.addaudithook(_refuse_network)


def _refuse_network(event: str, arguments: tuple[Any, ...]) -> None:
    if event.startswith(("socket.connect", "socket.send", "socket.getaddr", "socket.gethostby")):
        raise PermissionError("a converter may not use the network")
