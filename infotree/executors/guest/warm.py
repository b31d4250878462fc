"""Starts the warm interpreter, which has the modules preloaded and from which every episode is forked."""

import importlib
import os
import resource
import shutil
import socket
import sys
import traceback
from contextlib import suppress
from typing import Any, NoReturn

from . import handle, landlock, linux, seccomp
from .gate import Gate
from .worker import CHANNEL, SandboxWorker

_HUGE_PAGE = 2 << 20


def start(config: dict[str, Any], gate: Gate) -> tuple[handle.Handle, int | None]:
    """Start the warm interpreter. Return its handle and the gate's descriptor. Call this before any thread starts."""
    ours, theirs = handle.channel()
    if (pid := os.fork()) == 0:
        try:
            _become_worker(config, theirs)
        except BaseException as error:
            os.write(2, "".join(traceback.format_exception_only(error)).encode())
        finally:
            os._exit(1)
    theirs.close()
    worker = handle.Handle(ours, gate, pid)
    ours.settimeout(None)  # imports may be slow, and the host has its own deadline
    _, fds = worker.receive()
    ours.settimeout(handle.PATIENCE)
    return worker, fds[0] if fds else None


def _become_worker(config: dict[str, Any], channel: socket.socket) -> NoReturn:
    os.dup2(channel.fileno(), CHANNEL, inheritable=False)
    os.closerange(3, CHANNEL)
    os.setsid()
    os.umask(0o022)
    walls = config["walls"]
    linux.prctl(linux.PR_SET_DUMPABLE, 1)  # or its files in /proc would be root's
    with suppress(OSError):
        linux.write_setting("/proc/self/oom_score_adj", "1000")  # the kernel should kill workers before the trainer
    if walls == "namespaces":
        linux.unshare(linux.CLONE_NEWUSER)
        linux.map_user(0)
    if walls in ("namespaces", "landlock"):
        linux.set_capabilities(0, 0)
    if walls in ("namespaces", "container"):
        linux.prctl(linux.PR_SET_DUMPABLE, 0)  # hides every worker from the others in /proc
    if not (bash := shutil.which("bash")):
        raise FileNotFoundError("bash is not installed")
    for name in config["preload"]:
        try:
            importlib.import_module(name)
        except Exception as error:
            raise ImportError(f"cannot preload {name}: {error}") from None
    _limit(config["limits"], walls == "namespaces")
    worker = SandboxWorker(bash, unhide=walls == "container")
    sys.path[0], sys.argv = "", [""]
    _use_huge_pages()
    listener = None
    try:
        listener = seccomp.install(_profile(walls))
    except OSError:
        if walls in ("namespaces", "landlock"):
            raise
    os.dup2(0, 1)
    os.dup2(0, 2)
    worker.reply("ok", listener)
    if listener is not None:
        os.close(listener)
    worker.serve()


def _profile(walls: str) -> seccomp.Profile:
    """Return the seccomp profile for a kind of isolation.

    Forks wait for the gate only where `sh` is bash, because dash fails if a signal interrupts that wait.
    """
    if walls == "namespaces":
        return seccomp.Profile(seccomp.FORKS)
    if walls == "container":
        return seccomp.Profile(seccomp.FORKS, attributes=_can_read_memory())
    if walls == "landlock":
        return seccomp.Profile((seccomp.BIRTH,), attributes=True, truncation=landlock.version() < 3, host=True)
    return seccomp.Profile()


def _can_read_memory() -> bool:
    """Return whether the supervisor may read a path from a worker's memory, which Yama can forbid."""
    with suppress(OSError), open("/proc/sys/kernel/yama/ptrace_scope") as file:
        return int(file.read()) < 2
    return True


def _use_huge_pages() -> None:
    """Move the imported modules to huge pages, since most of the cost of a fork and its exit is per page."""
    with open("/proc/self/maps") as file:
        regions = [line.split() for line in file]
    for span, access, _, _, _, *name in regions:
        if access == "rw-p" and name in ([], ["[heap]"]):
            start, end = (int(address, 16) for address in span.split("-"))
            for page in range(start + -start % _HUGE_PAGE, end - _HUGE_PAGE + 1, _HUGE_PAGE):
                linux.use_huge_pages(page, page + _HUGE_PAGE)  # one by one: the kernel stops at an unused page


def _limit(limits: dict[str, int], own_disk: bool) -> None:
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[0]) * resource.getpagesize()
    wanted = {resource.RLIMIT_AS: used + limits["memory"], resource.RLIMIT_CORE: 0, resource.RLIMIT_NOFILE: 1024}
    if not own_disk:
        wanted[resource.RLIMIT_FSIZE] = limits["disk"]
    for kind, value in wanted.items():
        hard = resource.getrlimit(kind)[1]
        value = value if hard == resource.RLIM_INFINITY else min(value, hard)
        resource.setrlimit(kind, (value, value))
