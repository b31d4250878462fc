"""One live, interactive bash, with no terminal.

It reads commands from a socket on its standard input and replies on the same socket. So a shell that `su` opens
inherits the socket, and the outer shell takes over again after `exit`. Prompts go to /dev/null.
"""

import _socket
import os
import re
import select
import signal
import time

from infotree.executors.machine.processes import (
    TICK,
    OutputBuffer,
    execute,
    exit_code,
    family,
    kill_newer,
    read,
    send,
    settle,
    spawn,
)

# Only code that seems to open a shell may read the socket. All other code gets an empty standard input.
OPENS_SHELL = (
    r"(?m)(?:^|[;&|]|\b(?:then|do|else|exec) )[ \t]*(?:sudo(?: +-[ug] +\S+| +-\S+)* +)?(?:/\S*/)?"
    r"(?:(?:su|runuser|newgrp)(?: +(?!-\w*c\b|--command)[^\s;&|<>#]+)*|(?:ba|da)?sh(?: +-[-a-z]+)*"
    r"|sudo(?: +-[ug] +\S+| +-\S+)+)[ \t]*(?:$|[;#]|&&|\|\|)"
)
_NAMES = " ".join(f'"${{!{letter}@}}"' for letter in "ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz")
_NOT_STATE = (
    "BASH|BASHOPTS|BASHPID|BASH_[A-DF-Z]*|COMP_WORDBREAKS|DIRSTACK|EPOCHREALTIME|EPOCHSECONDS|EUID|FUNCNAME|GROUPS"
    "|HISTCMD|LINENO|PIPESTATUS|PPID|RANDOM|SECONDS|SHELLOPTS|SRANDOM|UID|_|__name|__shell"
)
_WITHOUT_VALUE = rf"(?m)^declare -\S+ (?!(?:{_NOT_STATE.replace('*', '.*')})$)\w+\n"  # as `declare -A table` leaves it
_EACH_VARIABLE = (
    f"for __name in {_NAMES}; do case $__name in {_NOT_STATE}) ;; "
    '*) \\builtin %s "$__name";; esac; done; \\builtin unset __name'
)
# Prints the commands that rebuild the shell's state. It starts no process, so it works at the process limit too.
_DUMP = (
    r"""for ((__name = ${#DIRSTACK[@]} - 1; __name >= 0; __name--)); do """
    r"""\builtin printf 'cd -- %q; pushd -n . >/dev/null; DIRSTACK[1]=$PWD\n' "${DIRSTACK[__name]}"; done; """
    r"""\builtin echo 'popd -n >/dev/null; unset OLDPWD PWD'; \builtin unset __name; """
    + _EACH_VARIABLE
    % "declare -p"
    + r"""; \builtin printf 'set --'; (($#)) && \builtin printf ' %q' "$@"; \builtin echo; \builtin umask -p; """
    r"""\builtin shopt -p; \builtin declare -f; \builtin trap -p; \builtin alias -p; \builtin set +o"""
)
# Bash ignores an interrupt unless its child died of it. A trap runs after the child exits, so it always takes effect.
_PREPARE = r"__shell=$$; \set +o history +H; \unset HISTFILE PROMPT_COMMAND TMOUT; \trap '\builtin kill -INT $$' URG"
_BASH = ["bash", "--noediting", "-i"]
# Read the rc files here, not at bash's startup, so that new and restored shells look the same in `ps`.
_READ_RC = "[ -r /etc/bash.bashrc ] && . /etc/bash.bashrc; [ -r ~/.bashrc ] && . ~/.bashrc"
_PATIENCE = 10  # seconds allowed for the shell to start or to report its state


class _Ended(Exception):
    """The outermost shell has exited, or its replies can no longer be parsed."""


class InteractiveShell:
    """A machine's bash session. Bash starts at the first command, so that it reads ~/.bashrc as it is by then."""

    def __init__(self, limit: int) -> None:
        self._limit, self._output = limit, OutputBuffer(limit)
        self._pipe, self._pipe_end = os.pipe()
        self._socket: _socket.socket | None = None
        self._received, self._asked = b"", 0
        self._outermost = self._current = self._status = 0
        self._outermost_dump = self._dump = ""
        self._first_process_state: list[str] = []

    def run(self, code: str, timeout: float) -> tuple[str, str]:
        """Run code, and return its output and status."""
        if "\0" in code:
            return "bash: a command cannot hold a NUL character\n", "error"
        try:
            self._start()
        except (_Ended, TimeoutError, OSError) as error:
            self._stop()
            return f"bash: the shell cannot start: {error!r}\n", "crash"
        older, deadline = set(family()), time.monotonic() + timeout
        try:
            for piece in _split_at_shell_changes(code):
                self._type(piece, deadline)
            settle(older)
            status = "error" if self._status else "ok"
        except TimeoutError:
            output = self._take_output()
            self._interrupt(older)
            self._take_output()  # discard the shell's messages about killed jobs
            return output, "timeout"
        except _Ended:
            self._status = 255 if (ending := exit_code(self._outermost)) is None else ending
            status = "crash" if self._status > 128 else "error" if self._status else "ok"
            self._stop()
        return self._take_output(), status

    def save(self) -> dict:
        """Return the state that `load` restores. The state is complete only while `is_plain` is true."""
        unread = self._take_output()
        self._output.add(unread.encode())
        return {"dump": self._dump, "status": self._status, "unread": unread}

    def load(self, saved: dict) -> bool:
        """Restore a saved state, and return whether all of it was restored."""
        self._outermost_dump = saved["dump"]
        if saved["dump"]:
            try:
                self._start()
            except (_Ended, TimeoutError, OSError):
                return False
        self._status, self._output = saved["status"], OutputBuffer(self._limit)
        self._output.add(saved["unread"].encode())
        return self._dump == saved["dump"]

    def is_plain(self) -> bool:
        """Return whether only the outermost shell is running, and a dump captures all of its state."""
        if self._socket is None:
            return not family()
        return set(family()) == {self._outermost} and self._process_state() == self._first_process_state

    def lineage(self, table: dict[int, tuple[int, str]]) -> list[int]:
        """Return the pids of the shell that now reads commands and of its ancestors."""
        pids = [self._current]
        while pids[-1] in table:
            pids.append(table[pids[-1]][0])
        return pids

    def _start(self) -> None:
        if self._socket is not None and exit_code(self._outermost) is None:
            return
        status = self._status
        if self._outermost_dump:
            self._open(_EACH_VARIABLE % "unset" + "\n" + self._outermost_dump)
        else:
            try:
                self._open(f"{_READ_RC}; {_PREPARE}")
            except (_Ended, TimeoutError):  # a ~/.bashrc that exits or hangs
                self._open("")
        self._status = status

    def _open(self, commands: str) -> None:
        self._stop()
        self._socket, theirs = _socket.socketpair()
        self._socket.settimeout(_PATIENCE)
        null = os.open(os.devnull, os.O_WRONLY | os.O_CREAT)
        try:
            streams = (theirs.fileno(), self._pipe_end, null)
            self._outermost = self._current = spawn(["bash", "--norc", *_BASH[1:]], streams)
        finally:
            theirs.close()
            os.close(null)
        self._send(f"{_PREPARE}; {_source(commands)} </dev/null")
        self._catch_up(time.monotonic() + _PATIENCE)
        self._first_process_state = self._process_state()

    def _stop(self) -> None:
        if self._socket is not None:
            self._socket.close()
            if exit_code(self._outermost) is None:
                send(self._outermost, signal.SIGKILL)
        self._socket, self._received, self._dump = None, b"", self._outermost_dump

    def _type(self, code: str, deadline: float) -> None:
        last_status = f"(\\exit {self._status}) && \\:; " if self._status and "$?" in code else ""
        empty_input = "" if re.search(OPENS_SHELL, code) else " </dev/null"
        self._ask("\\:", deadline, then=f"; {last_status}{_source(code)}{empty_input} 2>&1")
        self._catch_up(deadline)

    def _catch_up(self, deadline: float) -> None:
        """Wait until a shell, possibly a new one, reads commands again, and record its state."""
        reply = self._ask(r'\command printf %s "$$,${__shell-},$-"', deadline)
        if not (parts := re.fullmatch(r"(\d+),(\d+),(.*),(\w*)", reply)):  # as when a DEBUG trap prints
            raise _Ended
        status, pid, prepared, flags = parts.groups()
        deadline = time.monotonic() + _PATIENCE
        self._status, self._current = int(status), int(pid)
        if prepared != pid or "i" not in flags:  # only an interactive shell survives errors and interrupts
            self._ask("\\:", deadline, then=f"; exec {' '.join(_BASH)} 2>/dev/null")
            self._send(_PREPARE)
        self._dump = self._ask(_DUMP, deadline).partition(",")[2]
        self._dump += "".join(re.findall(_WITHOUT_VALUE, self._ask("\\builtin declare -p", deadline)))
        if self._current == self._outermost:
            self._outermost_dump = self._dump

    def _interrupt(self, older: set[int]) -> None:
        shell = self._current
        for patience in (0.5, 1, 3):
            send(shell, signal.SIGURG)
            send(shell, signal.SIGINT)
            kill_newer(older, shell)
            time.sleep(TICK)  # an interrupt discards the line that the shell is reading
            try:
                self._send("")
                self._catch_up(time.monotonic() + patience)
            except TimeoutError:
                continue
            except _Ended:
                break
            self._status = 130
            return
        self._stop()
        kill_newer(older)

    def _ask(self, command: str, deadline: float, then: str = "") -> str:
        """Run a command, and return the previous exit status, a comma, and the command's output.

        The markers around the reply work in any POSIX shell.
        """
        self._asked += 1
        number = self._asked
        start, stop = (f"\\command printf '\\001{number}{mark}" for mark in (":%s,' $?", ".'"))
        self._send(f"{{ {start}; {command}; {stop}; }} >&0{then}")
        assert self._socket is not None
        while (end := self._received.find(b"\1%d." % number)) < 0:
            if time.monotonic() > deadline:
                raise TimeoutError
            ready = select.select([self._socket.fileno(), self._pipe], [], [], TICK)[0]
            self._output.drain(self._pipe)
            if self._socket.fileno() in ready:
                try:
                    data = self._socket.recv(1 << 16)
                except ConnectionError:
                    data = b""
                self._received += data
                if data:
                    continue
                time.sleep(0.001)
            if exit_code(self._outermost) is not None:
                raise _Ended
        reply, self._received = self._received[:end].rpartition(b"\1%d:" % number)[2], b""
        return reply.decode(errors="surrogateescape")

    def _send(self, line: str) -> None:
        assert self._socket is not None
        try:
            self._socket.sendall(line.encode(errors="surrogateescape") + b"\n")
        except ConnectionError:
            raise _Ended from None

    def _take_output(self) -> str:
        self._output.drain(self._pipe)
        output, self._output = self._output, OutputBuffer(self._limit)
        return output.text()

    def _process_state(self) -> list[str]:
        """Return the state that a dump omits: descriptors, limits, priority, user, and whether the cwd exists."""
        folder = f"/proc/{self._outermost}"
        deadline = time.monotonic() + _PATIENCE
        while read(f"{folder}/stat").rpartition(") ")[2][:1] in ("R", "D") and time.monotonic() < deadline:
            time.sleep(0.001)  # the shell has replied, but has yet to undo the reply's redirection
        try:
            links = {os.readlink(f"{folder}/fd/{fd}") + fd for fd in os.listdir(f"{folder}/fd") if int(fd) < 255}
            links.add(str(os.stat(f"{folder}/cwd").st_nlink > 0 and os.path.exists(os.readlink(f"{folder}/cwd"))))
            links.add(str(os.getpriority(os.PRIO_PROCESS, self._outermost)))
        except OSError:
            return []
        user = [line for line in read(f"{folder}/status").splitlines() if line.startswith(("Uid", "Gid", "Groups"))]
        return [*sorted(links), *user, read(f"{folder}/limits")]


def _source(code: str) -> str:
    """Return a line that sources `code` as a file, so that an open quote ends with it and job ids are not printed."""
    escaped = code.replace("\\", "\\\\").replace("'", "\\'").replace("\n", "\\n").replace("\r", "\\r")
    return f"\\builtin . /dev/fd/19 19<<<$'{escaped}'"


def _split_at_shell_changes(code: str) -> list[str]:
    """Split code after each line that opens or leaves a shell, so that the next shell gets the rest, as if typed."""
    pieces, lines = [], []
    for line in code.split("\n"):
        lines.append(line)
        if re.search(OPENS_SHELL, line) or line.strip() == "exit":
            piece = "\n".join(lines)
            if execute(["bash", "-n", "-c", piece + "\n"], _PATIENCE, 100) == (0, "", ""):
                pieces.append(piece)
                lines = []
    rest = "\n".join(lines)
    return [*pieces, rest] if rest.strip() or not pieces else pieces
