"""Worker processes for converting files, which the model or a stranger may have written.

A worker imports the libraries once, and forks a child for each file. The kernel bounds that child's memory and CPU
time, so a busy machine makes a conversion slower and never changes its result.
"""

import importlib
import json
import os
import resource
import signal
import sys
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from infotree.envs.host.helper_processes import HelperPool, HelperProcess, limit_resources
from infotree.envs.web import formats
from infotree.envs.web.errors import UnreadableError
from infotree.errors import InfrastructureError, require

VERSION = 1  # part of cache keys: increase it when the same bytes would give different text
MAX_BYTES = 50_000_000
CPU_SECONDS = 30.0
MEMORY_BYTES = 1 << 30
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")
_OUT_OF_MEMORY = 3
_CRASHES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, -signal.SIGILL, -signal.SIGFPE, -signal.SIGTRAP)

_pool: HelperPool[HelperProcess] = HelperPool(4)


def check() -> None:
    """Raise an error that says what to install if the library for any format is missing."""
    require("web", *sorted({module for modules in formats.MODULES.values() for module in modules}))


def convert(data: bytes, name: str, content_type: str = "", url: str = "") -> str:
    """Run `formats.to_text` in a worker, from any thread."""
    if len(data) > MAX_BYTES:
        raise UnreadableError(f"it is larger than {MAX_BYTES / 1e6:g} MB")
    modules = formats.MODULES[formats.kind_of(data, name, content_type)]
    require("web", *modules)
    with tempfile.TemporaryDirectory(prefix="infotree-convert-") as folder:
        Path(folder, "input").write_bytes(data)
        job = {"folder": folder, "labels": [name, content_type, url], "modules": modules}
        status = _run(job | {"seconds": CPU_SECONDS, "memory": MEMORY_BYTES})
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


def _run(job: dict[str, Any]) -> int:
    with _pool.slots:
        worker = _take()
        try:
            worker.send(job)
            if not (status := worker.receive(16)):
                raise InfrastructureError(worker.exit_message())
        except BaseException:
            worker.stop()
            raise
        _pool.idle.append(worker)
        return int(status)


def _take() -> HelperProcess:
    with suppress(IndexError):
        while (worker := _pool.idle.pop()).process.poll() is not None:
            worker.stop()
        return worker
    # Pass only a few environment variables, since others may hold secrets.
    env = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH", "TMPDIR") if name in os.environ}
    return HelperProcess("The file converter", _COMMAND, env)


def serve() -> None:
    """Run the worker's loop: for each JSON job on stdin, fork a child and write its exit status to stdout."""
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
    limit_resources(memory)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    sys.addaudithook(_refuse_network)


def _refuse_network(event: str, arguments: tuple[Any, ...]) -> None:
    if event.startswith(("socket.connect", "socket.send", "socket.getaddr", "socket.gethostby")):
        raise PermissionError("a converter may not use the network")
