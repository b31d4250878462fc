"""Running one call in a fork of the worker, within the limits."""

import os
import select
import signal
import time
from contextlib import ExitStack, suppress

from . import descriptors, processes
from .errors import Lost
from .gate import CallProcesses
from .handle import Handle
from .layout import MOST_FIGURES, figure_path, most_files
from .quota import Quota
from .spaces import Space

_TICK = 0.1  # seconds between checks of a call's memory and disk use
_UNDONE = "Variables are as they were before this call."


class OutputReader:
    """A reader of a call's output pipe, which keeps the start and the end of the output, up to `limit` bytes."""

    def __init__(self, fd: int, limit: int) -> None:
        os.set_blocking(fd, False)
        self._fd, self._limit = fd, limit
        self._kept, self._cut = bytearray(), 0

    def read(self) -> bool:
        """Read the available output without blocking, and return whether there was any."""
        try:
            data = os.read(self._fd, 1 << 16)
        except BlockingIOError:
            return False
        self._kept += data
        if (excess := len(self._kept) - self._limit) > 0:
            del self._kept[self._limit // 2 : self._limit // 2 + excess]
            self._cut += excess
        return bool(data)

    def finish(self, notes: list[str]) -> bytes:
        for _ in range(64):  # more than a pipe holds
            if not self.read():
                break
        text = self._kept
        if self._cut:
            text[self._limit // 2 : self._limit // 2] = f"\n[{self._cut} bytes of output were cut.]\n".encode()
        if notes and text and not text.endswith(b"\n"):
            text += b"\n"
        return bytes(text) + "".join(f"[{note}]\n" for note in notes).encode()


class CallRunner:
    """One call of the model's code, run in a fork of the worker.

    After `run`, `worker` is the process that holds the state: the fork, or the original if the call was undone.
    """

    def __init__(self, worker: Handle, space: Space, limits: dict[str, int], host: int) -> None:
        self.worker, self._space, self._limits, self._host = worker, space, limits, host
        self._notes: list[str] = []
        self._quota: Quota | None = None
        self._overfull, self._figures = False, 0

    def run(self, language: str, code: str, timeout: float) -> tuple[dict[str, object], bytes]:
        original = self.worker
        offsets, self._quota = descriptors.offsets(original.pid), self._space.quota(original)
        with ExitStack() as stack:
            reader, writer = os.pipe()
            stack.callback(os.close, reader)
            stack.callback(os.close, writer)
            output = OutputReader(reader, self._limits["output"])
            stack.callback(original.unwatch)  # a snapshot may keep the original alive, however the call ends
            fork = original.copy(watch=True)
            family = CallProcesses(fork.pid, self._limits["processes"], self._space.folders[0])
            try:
                self._space.isolate_call(fork)
                with fork.gate.watch(family), processes.exit_signal(fork.pid) as exited:
                    token = os.urandom(8).hex()
                    with suppress(Lost):  # very large code may kill the fork
                        fork.send("run", language, code, token, fd=writer)
                    status, threads = self._wait(fork, family, token.encode(), reader, exited, output, timeout)
                if status in ("ok", "error"):
                    status = self._keep(fork, status, threads)
            finally:
                if not original.is_alive() and fork.is_alive():  # nothing would collect the fork's orphans
                    processes.kill(fork.pid, signal.SIGSTOP)
                    processes.kill_descendants(fork.pid, Handle.pids)
                if self.worker is not fork:
                    fork.close()
                original.kill_strays()
            if self.worker is original:
                self._undo(family, offsets)
            else:
                original.close()
            figures = range(self._figures if self.worker is not original else 0)
            paths = [figure_path(self._space.temporary_folder, number) for number in figures]
            return {"status": status, "figures": paths}, output.finish(self._notes)

    def _wait(
        self,
        fork: Handle,
        family: CallProcesses,
        token: bytes,
        reader: int,
        exited: int | None,
        output: OutputReader,
        timeout: float,
    ) -> tuple[str, bool]:
        """Wait for the call while enforcing its limits. Return its status, and whether Python threads still run."""
        poll = select.poll()
        for source in (reader, fork.connection, self._host, exited):
            if source is not None:
                poll.register(source, select.POLLIN)
        poll.register(self.worker.connection, select.POLLHUP)
        deadline, tick = time.monotonic() + timeout, time.monotonic() + _TICK
        while True:
            ready = dict(poll.poll(1000 * max(0, min(deadline, tick) - time.monotonic())))
            if self._host in ready:
                raise Lost("the host gave up on a call")
            if self.worker.connection.fileno() in ready or exited in ready or family.too_large:
                return "crash", False
            if reader in ready:
                output.read()
            if events := ready.get(fork.connection.fileno()):
                with suppress(OSError):
                    words = fork.connection.recv(64).split()  # or whatever the code wrote to the descriptor
                    if len(words) == 4 and words[0] == token:
                        self._figures = min(int(words[3]), MOST_FIGURES) if words[3].isdigit() else 0
                        return "ok" if words[1] == b"1" else "error", words[2] != b"0"
                if events & select.POLLHUP:
                    poll.unregister(fork.connection)
            if exited is None and not processes.is_running(fork.pid):
                return "crash", False
            if (now := time.monotonic()) >= deadline:
                self._notes.append(f"Timed out after {timeout:g} s. {_UNDONE}")
                return "timeout", False
            if now >= tick:
                tick = now + _TICK
                family.too_large |= family.count() > family.limit
                # RLIMIT_AS bounds each process, but not their sum.
                if len(members := family.members()) > 1 and processes.memory(members) > self._limits["memory"]:
                    self._notes.append(f"Stopped for using over {self._limits['memory'] >> 20} MB of memory. {_UNDONE}")
                    return "crash", False
                if self._is_overfull(members):
                    return "crash", False

    def _is_overfull(self, pids: list[int]) -> bool:
        self._overfull = self._overfull or bool(self._quota and self._quota.is_exceeded(pids))
        return self._overfull

    def _keep(self, fork: Handle, status: str, threads: bool) -> str:
        """Make the fork the new worker. Stop its background processes and threads, which a fork cannot copy."""
        if jobs := processes.descendants(fork.pid):
            if any(map(processes.is_running, jobs)):
                self._notes.append("Background processes were stopped: they do not outlive a call.")
            processes.kill_descendants(fork.pid)
        if self._is_overfull([fork.pid]):
            return "crash"
        if len(processes.threads(fork.pid)) == 1:
            self.worker = fork
            return status
        try:
            self.worker = fork.copy()  # a fork has only the thread that made it
        except Lost:
            return "crash"
        if threads:
            self._notes.append("Threads were stopped: they do not outlive a call.")
        return status

    def _undo(self, family: CallProcesses, offsets: dict[int, int]) -> None:
        code = int(self.worker.ask("collect", family.root))
        if offsets:
            self.worker.ask("seek", offsets)  # the fork shared the open files, and may have moved their offsets
        if family.too_large:
            self._notes = [f"Stopped for starting over {family.limit} processes and threads. {_UNDONE}"]
        if self._quota and self._is_overfull([self.worker.pid]):
            self._quota.cut_back()
            limit = f"{self._limits['disk'] / (1 << 20):g} MB in {most_files(self._limits['disk'])} files"
            self._notes = [f"No space left: the limit is {limit}. What this call added to files was removed. {_UNDONE}"]
        if not any(_UNDONE in note for note in self._notes):
            cause = signal.strsignal(-code) if -signal.NSIG < code < 0 else f"exit status {code}"
            self._notes.append(f"The call crashed ({cause}). {_UNDONE}")
