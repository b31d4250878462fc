"""The server inside a machine. A request is one line of JSON, `[name, *arguments]`, and a reply is one line too."""

import binascii
import json
import os
import select
import signal
import stat
import sys
from _thread import start_new_thread

from infotree.executors.machine import files, processes
from infotree.executors.machine.shell import InteractiveShell

_MOST_READ = 256 << 20  # bytes; a reply takes several times its file's size in memory, and must not end the server


class MachineServer:
    """The handler of the host's requests. Each request names the method to call."""

    def __init__(self, limit: int) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # with no handler, nothing inside a container can end process 1
        os.environ.update(processes.ENVIRONMENT | {name: os.environ[name] for name in {"PATH"} & set(os.environ)})
        if os.environ.get("LC_CTYPE") == "C.UTF-8":  # Python sets this for itself where there is no locale
            del os.environ["LC_CTYPE"]
        os.umask(0o022)
        self._limit, self._shell, self._files = limit, InteractiveShell(limit), files.Files()

    def answer(self, line: bytes) -> bytes:
        name, *arguments = json.loads(line)
        try:
            _go_home()
            reply = {"value": getattr(self, name)(*arguments)}
        except OSError as error:
            reply = {"errno": error.errno, "error": error.strerror or str(error)}
        return json.dumps(reply).encode() + b"\n"

    def run(self, code: str, timeout: float) -> tuple[str, str]:
        return self._shell.run(code, timeout)

    def execute(self, argv: list[str], timeout: float) -> tuple[int | None, str, str]:
        return processes.execute(argv, timeout, self._limit)

    def write_file(self, path: str, data: str) -> None:
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NONBLOCK, 0o666), "wb") as file:
            file.write(binascii.a2b_base64(data))

    def read_file(self, path: str) -> str:
        if not stat.S_ISREG(mode := os.stat(path).st_mode) and not stat.S_ISDIR(mode):
            raise OSError(22, "Not a regular file")  # a pipe or a device might never end
        if os.stat(path).st_size > _MOST_READ:
            raise OSError(27, "File too large")
        with open(path, "rb") as file:
            return binascii.b2a_base64(file.read()).decode()

    # The methods below are for hosts that cannot copy a machine's memory, such as Docker.

    def survey(self) -> dict:
        """Return the machine's state, and whether it is "still".

        A machine is still if an image layer, the file times and the shell's dump describe it completely.
        """
        shares_memory = any(processes.read(f"/proc/sysvipc/{kind}").count("\n") > 1 for kind in ("shm", "sem", "msg"))
        is_plain = self._shell.is_plain() and not shares_memory  # checked first, since a job could write as it exits
        survey = self._files.survey()
        return survey | {"shell": self._shell.save(), "still": is_plain and survey["fits_layer"]}

    def load(self, folders: list[str], times: dict[str, list[int]], shell: dict | None) -> int | None:
        """Restore a checkpoint whose files are already here. Return the files' stamp, or None if the shell differs."""
        files.remake(folders)
        files.set_times(times)
        _go_home()
        return self._files.survey()["stamp"] if shell is None or self._shell.load(shell) else None

    def describe(self) -> dict | None:
        """Return the files, jobs and shell state that a replay must reproduce, or None if Python has been removed."""
        family = processes.family()
        # List the jobs but not their children, which come and go, such as the `sleep` in a loop.
        shells = self._shell.lineage(family)
        listed = [pid for pid, (parent, _) in family.items() if parent in (os.getpid(), *shells)]
        commands = sorted(processes.read(f"/proc/{pid}/cmdline") for pid in listed if pid not in shells)
        shell = self._shell.save()
        try:
            return {"files": self._files.describe(), "jobs": commands, "shell": [shell["dump"], shell["status"]]}
        except ImportError:
            return None

    def align(self, repeats: dict[str, int], times: dict[str, list[int]]) -> None:
        """Finish a replay by giving repeating logs the source's lengths, and files the source's times."""
        for path, count in repeats.items():
            files.set_repeats(path, count)
        files.set_times(times)


def _go_home() -> None:
    os.chdir("/root" if os.path.isdir("/root") else "/")  # on every request, since the folder may have been replaced


def serve(limit: int) -> None:
    """Answer requests on standard input and output, until the input ends."""
    server = MachineServer(limit)
    start_new_thread(_exit_with_input, ())
    with open(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # programs in containers often write to /proc/1/fd/1, which would corrupt the replies
        for line in sys.stdin.buffer:
            replies.write(server.answer(line))
            replies.flush()


def _exit_with_input() -> None:
    """Exit as soon as standard input closes, since the host may die in the middle of a long call."""
    watch = select.poll()
    watch.register(0, select.POLLRDHUP)
    watch.poll()
    os._exit(0)


def listen(limit: int, path: str) -> None:
    """Answer one request per connection on a Unix socket, for hosts that cannot keep a stream open."""
    import ctypes
    import socket

    ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER: orphaned jobs stay our descendants
    server = MachineServer(limit)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        os.chmod(path, 0o600)
        listener.listen()
        while True:
            try:
                with listener.accept()[0] as connection, connection.makefile("rb") as requests:
                    if (line := requests.readline()).endswith(b"\n"):
                        connection.sendall(server.answer(line))
            except ConnectionError:
                continue
