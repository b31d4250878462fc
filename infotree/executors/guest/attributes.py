"""Changes to a file's mode, owner and times, which Landlock does not restrict.

The supervisor makes each change on behalf of the calling process, and only inside that process's folder. Checking the
path and then letting the system call proceed would be unsafe: another thread could change the path in between.
"""

import ctypes
import errno
import os
from collections.abc import Sequence

from . import linux, seccomp

_CURRENT_FOLDER, _NO_FOLLOW, _EMPTY_PATH = -100, 0x100, 0x1000


def change(thread: int, call: str, arguments: Sequence[int], folder: str) -> int:
    """Carry out one of the system calls in `seccomp.ATTRIBUTES` for a thread. Return its errno, or 0."""
    try:
        start, address, values, flags = _parse(call, arguments)
        fd = _open(thread, ctypes.c_int(start).value, address, flags)
        try:
            if not os.readlink(link := f"/proc/self/fd/{fd}").startswith(f"{folder}/"):
                return errno.EPERM
            if "chmod" in call:
                os.chmod(link, values[0] & 0o7777)
            elif call == "utimensat":
                _set_times(link, _read(thread, values[0], 32) if values[0] else None)
            else:  # there is one user, so a new owner is either no change or forbidden
                user, group = (ctypes.c_int(value).value for value in values)
                return 0 if user in (-1, os.getuid()) and group in (-1, os.getgid()) else errno.EPERM
        finally:
            os.close(fd)
    except OSError as error:
        return error.errno or errno.EPERM
    except OverflowError:
        return errno.EFAULT
    return 0


def _parse(call: str, arguments: Sequence[int]) -> tuple[int, int, Sequence[int], int]:
    """Return the descriptor that the path is relative to, the path's address or 0, the new values and the flags."""
    count = 2 if "chown" in call else 1
    if call in ("fchmod", "fchown"):
        return arguments[0], 0, arguments[1 : 1 + count], 0
    if not call.endswith("at"):
        return _CURRENT_FOLDER, arguments[0], arguments[1 : 1 + count], _NO_FOLLOW * (call == "lchown")
    return arguments[0], arguments[1], arguments[2 : 2 + count], 0 if call == "fchmodat" else arguments[2 + count]


def _open(thread: int, start: int, address: int, flags: int) -> int:
    base = f"/proc/{thread}/cwd" if start == _CURRENT_FOLDER else f"/proc/{thread}/fd/{start}"
    path = os.fsdecode(_read(thread, address, 4096).partition(b"\0")[0]) if address else ""
    if not path:
        if address and not flags & _EMPTY_PATH:
            raise OSError(errno.ENOENT, "the path is empty")
        return os.open(base, os.O_PATH)
    for own in ("/proc/self/fd/", "/dev/fd/"):  # the C library names an open file this way
        if path.startswith(own):
            path = f"/proc/{thread}/fd/{path.removeprefix(own)}"
    return os.open(os.path.join(base, path), os.O_PATH | (os.O_NOFOLLOW if flags & _NO_FOLLOW else 0))


def _read(thread: int, address: int, size: int) -> bytes:
    with open(f"/proc/{thread}/mem", "rb", buffering=0) as memory:
        return os.pread(memory.fileno(), size, address)


def _set_times(path: str, times: bytes | None) -> None:
    """Set a file's times with `utimensat`, because `os.utime` cannot leave one of the two times unchanged."""
    name, values = ctypes.create_string_buffer(path.encode()), ctypes.create_string_buffer(times or b"", 32)
    given = ctypes.addressof(values) if times else 0
    linux.syscall(seccomp.NUMBERS["utimensat"], _CURRENT_FOLDER, ctypes.addressof(name), given, 0)
