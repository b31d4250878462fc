"""The system calls that `os` lacks."""

import builtins
import ctypes
from ctypes import c_ulong, get_errno
from os import O_WRONLY, close, strerror, write
from os import open as open_fd

globals()["__builtins__"] = dict(vars(builtins))

CLONE_FS, CLONE_NEWNS, CLONE_NEWUSER, CLONE_NEWNET = 0x200, 0x20000, 0x10000000, 0x40000000
MS_RDONLY, MS_NOSUID, MS_NODEV, MS_NOEXEC, MS_REMOUNT, MS_NOATIME, MS_BIND, MS_MOVE = 1, 2, 4, 8, 32, 1024, 4096, 8192
PR_SET_PDEATHSIG, PR_SET_DUMPABLE, PR_SET_CHILD_SUBREAPER, PR_SET_NO_NEW_PRIVS = 1, 4, 36, 38
CAP_SYS_ADMIN = 1 << 21
_MADV_COLLAPSE = 25
USER = 1000  # the user and group that the model's code sees itself as

_libc = ctypes.CDLL(None, use_errno=True)
_fork = ctypes.PyDLL(None, use_errno=True).fork  # PyDLL holds the GIL across the call
_unshare, _prctl, _capset = _libc.unshare, _libc.prctl, _libc.capset
_prctl.argtypes = [ctypes.c_int, c_ulong, c_ulong, c_ulong, c_ulong]
_CapHeader, _CapData = ctypes.c_uint32 * 2, ctypes.c_uint32 * 6


def _checked(result: int, name: str) -> int:
    if result < 0:
        raise OSError(get_errno(), f"{name}: {strerror(get_errno())}")
    return result


def fork() -> int:
    """Fork a single-threaded process without Python's fork hooks, which change state: `random` reseeds itself."""
    return _checked(_fork(), "fork")


def unshare(flags: int) -> None:
    _checked(_unshare(flags), "unshare")


def prctl(option: int, value: int) -> None:
    _checked(_prctl(option, value, 0, 0, 0), "prctl")


def set_capabilities(effective: int, permitted: int) -> None:
    _checked(_capset(_CapHeader(0x20080522, 0), _CapData(effective, permitted)), "capset")


def write_setting(path: str, text: str) -> None:
    fd = open_fd(path, O_WRONLY)
    try:
        write(fd, text.encode())
    finally:
        close(fd)


def map_user(outer: int) -> None:
    """Become `USER` in a user namespace that this process has just made."""
    write_setting("/proc/self/setgroups", "deny")
    write_setting("/proc/self/uid_map", f"{USER} {outer} 1")
    write_setting("/proc/self/gid_map", f"{USER} {outer} 1")


def use_huge_pages(start: int, end: int) -> None:
    """Move this range of memory to huge pages, where the kernel can (from Linux 6.1)."""
    _libc.madvise(c_ulong(start), c_ulong(end - start), _MADV_COLLAPSE)


def setns(fd: int) -> None:
    _checked(_libc.setns(fd, 0), "setns")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    result = _libc.mount(source.encode(), target.encode(), kind.encode(), c_ulong(flags), options.encode())
    _checked(result, f"mount {target}")


def detach(target: str) -> None:
    _checked(_libc.umount2(target.encode(), 2), f"umount {target}")


def syscall(number: int, *arguments: int) -> int:
    return _checked(_libc.syscall(*map(ctypes.c_long, (number, *arguments))), f"system call {number}")
