"""The persistent shell. Each call is a new bash, which starts from the state that the last one printed."""

import builtins
import re
from os import (
    POSIX_SPAWN_DUP2,
    WNOHANG,
    close,
    pipe,
    posix_spawn,
    read,
    set_blocking,
    urandom,
    waitpid,
    waitstatus_to_exitcode,
    write,
)
from select import select
from shlex import quote
from signal import SIGCHLD, SIGPIPE, SIGXFSZ

from .interpreter import say

globals()["__builtins__"] = dict(vars(builtins))

_INPUT, _STATE = 250, 251  # descriptors that shell code is unlikely to use
_END = b"\0end\0"

# Prints the commands that rebuild this shell. Options come last, since they change how the rest is read.
_SAVE = r"""
builtin printf '%s\0' "$-"; builtin set +xv;
builtin printf 'builtin cd -- %q || builtin echo "bash: the current directory is gone" >&252\n' "${DIRSTACK[0]:-$PWD}";
for ((__i = ${#DIRSTACK[@]} - 1; __i > 0; __i--)); do
builtin printf 'builtin pushd -n -- %q\n' "${DIRSTACK[__i]}"; done;
builtin unset __i __code;
builtin declare -p; builtin printf '\0';
builtin echo "RANDOM=$((RANDOM << 15 | RANDOM)); builtin shopt -s extglob; builtin set --";
(($#)) && builtin printf 'builtin set -- "$@" %q\n' "$@";
builtin declare -f; builtin umask -p; builtin trap -p; builtin alias -p; builtin shopt -p; builtin set +o;
builtin trap - EXIT;
builtin printf '\0end\0'
""".replace("\n", " ")
# One line, which bash parses before the code can define an alias.
_WRAPPER = (
    f"__state=$(</dev/fd/{_INPUT}); exec {_INPUT}<&-; "
    'builtin eval "builtin unset __state; $__state" 252>&2 >/dev/null 2>&1; '
    f'builtin eval "$__code" {_STATE}>&-; '
    f"{{ __status=$?; {{ {_SAVE}; }} >&{_STATE} || builtin :; builtin exit $__status; }} >/dev/null 2>&1"
)
# Variables that bash or the wrapper above sets itself, and that are not restored.
_NOT_CARRIED = re.compile(
    rb"^declare -\S+ (BASH(OPTS|PID)"
    rb"|BASH_(ALIASES|ARG[CV]0?|CMDS|COMMAND|EXECUTION_STRING|LINENO|SOURCE|SUBSHELL|VERSINFO)"
    rb"|DIRSTACK|EPOCH\w+|E?UID|FUNCNAME|GROUPS|HISTCMD|LINENO|PIPESTATUS|PPID|S?RANDOM|SECONDS|SHELLOPTS|_"
    rb"|__status)(=.*)?\n",
    re.MULTILINE,
)


class RespawningShell:
    """A shell whose state persists although every call starts a new bash."""

    def __init__(self, bash: str, folder: str, variables: dict[str, str]) -> None:
        self._bash = bash
        exports = " ".join(quote(f"{name}={value}") for name, value in variables.items())
        seed = int.from_bytes(urandom(3))
        self._state = f"cd {quote(folder)}; unset OLDPWD; export {exports}; RANDOM={seed}\n".encode()
        self._traced = False

    def run(self, code: str) -> bool:
        """Run a command and return whether it succeeded. Raise `ChildProcessError` if a signal killed the shell."""
        if "\0" in code:
            say("bash: a command cannot hold a NUL character\n")
            return False
        command = b"set -x; " * self._traced + code.encode(errors="backslashreplace")
        status, saved = self._spawn(b"__code='" + command.replace(b"'", b"'\\''") + b"'\n" + self._state)
        if status < 0:
            raise ChildProcessError(f"The shell was killed by signal {-status}.")
        if saved.endswith(_END):
            options, _, state = saved.removesuffix(_END).partition(b"\0")
            variables, _, rest = state.partition(b"\0")
            self._traced, self._state = b"x" in options, _NOT_CARRIED.sub(b"", variables) + rest
        else:
            say(f"[The shell exited with status {status}. Its directory and variables are as before this call.]\n")
        return status == 0

    def _spawn(self, commands: bytes) -> tuple[int, bytes]:
        (their_input, our_input), (our_state, their_state) = pipe(), pipe()
        try:
            try:
                moves = [(POSIX_SPAWN_DUP2, their_input, _INPUT), (POSIX_SPAWN_DUP2, their_state, _STATE)]
                arguments, defaults = ["bash", "--norc", "-c", _WRAPPER], (SIGCHLD, SIGPIPE, SIGXFSZ)
                pid = posix_spawn(self._bash, arguments, {}, file_actions=moves, setsigmask=(), setsigdef=defaults)
                while commands:
                    commands = commands[write(our_input, commands) :]
            finally:
                for fd in (their_input, our_input, their_state):
                    close(fd)
            return _collect(pid, our_state)
        finally:
            close(our_state)


def _collect(pid: int, fd: int) -> tuple[int, bytes]:
    """Read the saved state until bash exits, and return the exit status and the state.

    This does not wait for the pipe to close, since a background job may hold it open for longer.
    """
    set_blocking(fd, False)
    saved, done, status = b"", 0, 0
    while True:
        try:
            part = read(fd, 1 << 16)
        except BlockingIOError:
            if done:
                break
            select([fd], [], [], 0.02)
            done, status = waitpid(pid, WNOHANG)
            continue
        saved += part
        if not part or saved.endswith(_END):
            break
    return waitstatus_to_exitcode(status if done else waitpid(pid, 0)[1]), saved
