"""Starting, watching and ending the processes of a machine."""

import os
import select
import signal
import time
from _thread import start_new_thread
from collections.abc import Sequence

TICK = 0.02  # seconds between polls, for events that `select` cannot wait for
# `execute([OWN_PYTHON, source])` runs Python in a fork of the server, whatever has become of the machine's programs.
OWN_PYTHON = "<python>"
ENVIRONMENT = {
    "HOME": "/root",
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "TERM": "dumb",
}

_codes: dict[int, int | None] = {}  # the exit code of each spawned child, or None while it runs


class OutputBuffer:
    """A buffer that keeps the start and the end of a stream, up to `limit` bytes."""

    def __init__(self, limit: int) -> None:
        self._limit, self._data, self._cut = limit, bytearray(), 0

    def add(self, data: bytes) -> None:
        self._data += data
        if (excess := len(self._data) - self._limit) > 0:
            del self._data[self._limit // 2 : self._limit // 2 + excess]
            self._cut += excess

    def drain(self, fd: int) -> bool:
        """Read what a pipe holds now, without blocking. Return False at the end of the pipe."""
        if not select.select([fd], [], [], 0)[0]:
            return True
        self.add(data := os.read(fd, 1 << 20))
        return bool(data)

    def text(self) -> str:
        note = f"\n[{self._cut} bytes cut]\n".encode() if self._cut else b""
        return (self._data[: self._limit // 2] + note + self._data[self._limit // 2 :]).decode(errors="replace")


def spawn(argv: Sequence[str], streams: Sequence[int]) -> int:
    pid = os.posix_spawnp(
        argv[0],
        list(argv),
        os.environ,
        file_actions=[(os.POSIX_SPAWN_DUP2, fd, place) for place, fd in enumerate(streams)],
        setsid=True,
        setsigdef=(signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGPIPE, signal.SIGXFSZ),
    )
    _codes[pid] = None
    return pid


def fork(source: str, streams: Sequence[int]) -> int:
    """Run Python source in a child of this process, and return the child's pid."""
    if pid := os.fork():
        _codes[pid] = None
        return pid
    try:
        for place, fd in enumerate(streams):
            os.dup2(fd, place)
        exec(source, {})
        os._exit(0)
    except BaseException as error:
        os.write(2, f"{type(error).__name__}: {error}\n".encode(errors="replace"))
    finally:
        os._exit(1)


def exit_code(pid: int) -> int | None:
    """Return a spawned child's exit code as a shell would give it, or None while it runs. Also reap orphans."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] in _codes:
                code = os.waitstatus_to_exitcode(ended[1])
                _codes[ended[0]] = code if code >= 0 else 128 - code
    except ChildProcessError:
        pass
    return _codes.get(pid)


def family() -> dict[int, tuple[int, str]]:
    """Return the parent and the state of each living descendant of this process, by pid."""
    everyone = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        if fields := read(f"/proc/{name}/stat").rpartition(")")[2].split():
            everyone[int(name)] = int(fields[1]), fields[0]
    return {pid: everyone[pid] for pid in _below({os.getpid()}, everyone) if everyone[pid][1] != "Z"}


def kill_newer(older: set[int], shell: int | None = None) -> None:
    """Kill the processes that a call started. Spare the jobs in `older` and the processes that they started."""
    for _ in range(100):
        table = family()
        parents = {shell, os.getpid()}
        tops = {pid for pid, (parent, _) in table.items() if pid not in older and parent in parents}
        if not tops:
            return
        for pid in (*tops, *_below(tops, table)):
            send(pid, signal.SIGKILL)
        time.sleep(0.002)
        exit_code(0)


def send(pid: int, number: int) -> None:
    try:  # noqa: SIM105 (importing contextlib would slow every start)
        os.kill(pid, number)
    except ProcessLookupError:
        pass


def settle(older: set[int]) -> None:
    """Give new jobs a moment to start up, so that a replay finds them at the same point."""
    deadline, calm = time.monotonic() + 1, 0
    while calm < 2 and time.monotonic() < deadline:
        states = [state for pid, (_, state) in family().items() if pid not in older]
        if not states:
            return
        calm = 0 if {"R", "D"} & set(states) else calm + 1
        time.sleep(0.005)


def execute(argv: Sequence[str], timeout: float, limit: int) -> tuple[int | None, str, str]:
    older, deadline = set(family()), time.monotonic() + timeout
    (out, out_end), (err, err_end), null = os.pipe(), os.pipe(), os.open(os.devnull, os.O_RDONLY | os.O_CREAT)
    outputs = {out: OutputBuffer(limit), err: OutputBuffer(limit)}
    try:
        streams = (null, out_end, err_end)
        pid = fork(argv[1], streams) if argv[0] == OWN_PYTHON else spawn(argv, streams)
    except (OSError, ValueError) as error:
        os.close(out)
        os.close(err)
        return 127 if isinstance(error, FileNotFoundError) else 126, "", f"{argv[0]}: {error}\n"
    finally:
        for fd in (null, out_end, err_end):
            os.close(fd)
    pipes = [out, err]
    while (code := exit_code(pid)) is None and time.monotonic() < deadline:
        select.select(pipes, [], [], TICK if pipes else 0.001)
        pipes = [fd for fd in pipes if outputs[fd].drain(fd)]
    if code is None:
        kill_newer(older)
    settle(older)
    for fd, output in outputs.items():
        output.drain(fd)
        try:
            start_new_thread(_discard, (fd,))  # a job may still write here, and must neither block nor get SIGPIPE
        except RuntimeError:  # the machine is at its limit of processes
            os.close(fd)
    return code, outputs[out].text(), outputs[err].text()


def read(path: str) -> str:
    """Return the text of a file in /proc, or "" if its process is gone."""
    try:
        with open(path, "rb") as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def _discard(fd: int) -> None:
    while os.read(fd, 1 << 16):
        pass
    os.close(fd)


def _below(tops: set[int], table: dict[int, tuple[int, str]]) -> set[int]:
    found: set[int] = set()
    while tops := {pid for pid, (parent, _) in table.items() if parent in tops} - found:
        found |= tops
    return found
