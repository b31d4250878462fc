"""A process that holds the state of one sandbox or snapshot, and waits for the supervisor's commands."""

import builtins
import gc
import importlib
import os
import random
import sys
from _signal import SIG_DFL, SIG_IGN, SIG_SETMASK, SIGCHLD, pthread_sigmask, signal, valid_signals
from _socket import CMSG_SPACE, MSG_CMSG_CLOEXEC, SCM_RIGHTS, SOL_SOCKET, socket
from _thread import _count as count_threads
from collections.abc import Callable
from gc import disable, enable, isenabled
from marshal import loads
from os import (
    O_RDWR,
    WNOHANG,
    _exit,
    chdir,
    close,
    dup2,
    fork,
    getpid,
    lseek,
    mkdir,
    pipe,
    set_inheritable,
    setsid,
    waitpid,
    waitstatus_to_exitcode,
)
from os import open as open_fd
from resource import RLIMIT_NOFILE, RLIMIT_NPROC, getrlimit
from sys import getprofile, getrecursionlimit, gettrace, setprofile, setrecursionlimit, settrace
from typing import Any, NoReturn

from . import landlock, linux
from .interpreter import Interpreter, say
from .shell import RespawningShell

globals()["__builtins__"] = dict(vars(builtins))

CHANNEL = 1000  # the descriptor of the socket to the supervisor, out of the way of the model's code
PACKET = 1 << 15
_ALL_SIGNALS = tuple(valid_signals())


class SandboxWorker:
    """The command loop of a worker process.

    A command names a public method, which is called with the command's arguments and then any descriptors sent with it.
    """

    def __init__(self, bash: str, unhide: bool) -> None:
        self._channel = socket(fileno=CHANNEL)
        self._bash, self._unhide = bash, unhide
        self._seeders = _find_seeders()
        self._interpreter = Interpreter()
        self._limits = [(limit, getrlimit(limit)[0]) for limit in (RLIMIT_NOFILE, RLIMIT_NPROC)]
        gc.collect()
        gc.freeze()  # a collection would write to, and so copy, every page that the forks share
        self._pause()

    def serve(self) -> NoReturn:
        try:
            while True:
                name, *arguments = self._receive()
                try:
                    getattr(self, name)(*arguments)
                except OSError as error:
                    self.reply(f"failed {error.errno} {error}"[:500])
        finally:
            _exit(1)

    def reply(self, text: str, fd: int | None = None) -> None:
        rights = [] if fd is None else [(SOL_SOCKET, SCM_RIGHTS, fd.to_bytes(4, sys.byteorder))]
        self._channel.sendmsg([text.encode(errors="replace")], rights)

    def copy(self, watch: bool, channel: int) -> None:
        """Fork a worker that answers on `channel`. With `watch`, keep its exit code until `collect` or `unwatch`."""
        if watch:
            signal(SIGCHLD, SIG_DFL)
        try:
            pid = _fork_among_threads() if count_threads() else linux.fork()
        except OSError:
            pid = -1  # closing `channel` reports the failure; a reply would be mistaken for the next command's
        if pid == 0:
            dup2(channel, CHANNEL, inheritable=False)
        close(channel)
        if pid == 0:
            signal(SIGCHLD, SIG_IGN)
            setsid()
            linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 1)
            self.reply(f"ok {getpid()}")

    def collect(self, pid: int) -> None:
        """Wait for the watched copy to exit, and reply with its exit code."""
        self.reply(f"ok {waitstatus_to_exitcode(waitpid(pid, 0)[1])}")

    def unwatch(self) -> None:
        """Let the kernel reap children again, and reap any that have already exited. Send no reply."""
        signal(SIGCHLD, SIG_IGN)
        try:
            while waitpid(-1, WNOHANG)[0]:
                pass
        except ChildProcessError:
            pass

    def isolate(self, flags: int, kept: int) -> None:
        """Move to new namespaces and drop all capabilities. The capabilities in `kept` stay permitted but inactive."""
        if not flags & linux.CLONE_NEWUSER:
            linux.set_capabilities(kept, kept)
        linux.unshare(flags)
        if flags & linux.CLONE_NEWUSER:
            linux.map_user(linux.USER)
        linux.set_capabilities(0, kept)
        self.reply("ok")

    def confine(self, ruleset: int) -> None:
        landlock.restrict(ruleset)
        close(ruleset)
        self.reply("ok")

    def begin(self, folder: str, temporary: str) -> None:
        """Turn a copy of the warm interpreter into a new episode."""
        if self._unhide:  # the supervisor lacks the capability to inspect a non-dumpable process
            linux.prctl(linux.PR_SET_DUMPABLE, 1)
        self._folder, self._interpreter.figures.folder = folder, temporary
        chdir(folder)
        caches = dict.fromkeys(("MPLCONFIGDIR", "XDG_CACHE_HOME"), f"{temporary}/.cache")  # not among the task's files
        os.environ.update(caches, HOME=folder, TMPDIR=temporary)
        self._shell = RespawningShell(self._bash, folder, dict(os.environ))
        for seed in self._seeders:
            seed()
        self.reply("ok")

    def reopen(self, directory: str, files: list[tuple[int, str, int, int, bool, int]]) -> None:
        """Replace the current directory and open files inherited from the source with this branch's own copies."""
        chdir(directory)
        for fd, path, flags, offset, inheritable, twin in files:
            if twin != fd:
                dup2(twin, fd, inheritable)
                continue
            fresh = open_fd(path, flags)
            dup2(fresh, fd, inheritable)
            close(fresh)
            if offset:
                lseek(fd, offset, 0)
        self.reply("ok")

    def settle(self) -> None:
        """Reply once the previous command has finished, since a command may close a descriptor after replying."""
        self.reply("ok")

    def seek(self, offsets: dict[int, int]) -> None:
        for fd, offset in offsets.items():
            try:
                lseek(fd, offset, 0)
            except OSError:
                continue  # a pipe or socket
        self.reply("ok")

    def open(self, path: str, flags: int, make_folders: bool) -> None:
        """Open a file with the rights of the model's code, and send its descriptor to the supervisor."""
        if not path.startswith("/"):
            path = f"{self._folder}/{path}"
        for end in range(1, len(path) if make_folders else 0):
            if path[end] == "/":
                try:
                    mkdir(path[:end])
                except FileExistsError:
                    continue
        fd = open_fd(path, flags, 0o666)
        self.reply("ok", fd)
        close(fd)

    def run(self, language: str, code: str, token: str, output: int) -> None:
        pid, figures = getpid(), self._interpreter.figures
        figures.count = 0
        dup2(output, 1)
        dup2(output, 2)
        close(output)
        try:
            succeeded = self._run_python(code) if language == "python" else self._run_shell(code)
            if getpid() != pid:  # the code forked, and its child ran on to the end
                _exit(not succeeded)
            self._prepare_to_wait()
        except OSError as error:
            say(f"{error}\n")
            _exit(1)
        self.reply(f"{token} {succeeded:d} {count_threads()} {figures.count}")

    def _run_shell(self, code: str) -> bool:
        signal(SIGCHLD, SIG_DFL)
        return self._shell.run(code)

    def _run_python(self, code: str) -> bool:
        mask, on_child, collecting, depth, trace, profile = self._paused
        signal(SIGCHLD, SIG_DFL if on_child is None else on_child)
        pthread_sigmask(SIG_SETMASK, mask)
        setrecursionlimit(depth)
        if collecting:
            enable()
        settrace(trace)
        setprofile(profile)
        try:
            return self._interpreter.run(code)
        finally:
            self._pause()

    def _pause(self) -> None:
        """Stop whatever could run the model's code between calls."""
        trace, profile, collecting, depth = gettrace(), getprofile(), isenabled(), getrecursionlimit()
        settrace(None)
        setprofile(None)
        disable()
        setrecursionlimit(max(depth, 1000))
        mask = pthread_sigmask(SIG_SETMASK, _ALL_SIGNALS)
        self._paused = (mask, signal(SIGCHLD, SIG_IGN), collecting, depth, trace, profile)

    def _prepare_to_wait(self) -> None:
        """Fail now, while the call can still be undone, if this process could not run another call."""
        if any(0 <= getrlimit(limit)[0] < (start if start >= 0 else 1 << 62) for limit, start in self._limits):
            raise OSError("The limits on open files and processes cannot be lowered.")
        for fd in (*pipe(), *pipe(), *pipe()):
            close(fd)
        null = open_fd("/dev/null", O_RDWR)
        for fd in (0, 1, 2):
            dup2(null, fd)
        close(null) if null > 2 else set_inheritable(null, True)
        signal(SIGCHLD, SIG_IGN)

    def _receive(self) -> list[Any]:
        parts, fds = [], []
        while True:
            packet, rights, _, _ = self._channel.recvmsg(PACKET + 1, CMSG_SPACE(4), MSG_CMSG_CLOEXEC)
            if not packet:
                _exit(0)
            parts.append(packet[1:])
            fds += [int.from_bytes(data, sys.byteorder) for _, _, data in rights]
            if packet[0] == 0:  # no more packets follow
                return [*loads(b"".join(parts)), *fds]


def _fork_among_threads(get: Any = random.getstate, put: Any = random.setstate) -> int:
    """Fork with `os.fork`, which cleans up the threads that the child lacks, and undo its reseeding of `random`."""
    state = get()
    pid = fork()
    put(state)
    return pid


def _find_seeders() -> list[Callable[[], object]]:
    """Return the seed functions of the random generators that imports created.

    Without reseeding, every episode would inherit these generators in the same state.
    """
    seeders: list[Callable[[], object]] = []
    if "numpy" in sys.modules:
        seeders.append(importlib.import_module("numpy.random").seed)
    return seeders + [each.seed for each in gc.get_objects() if issubclass(type(each), random.Random)]
