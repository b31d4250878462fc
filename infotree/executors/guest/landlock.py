"""Landlock, with which a process gives up its access to files for good. It needs no privilege."""

import ctypes
import os
import stat
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from . import linux

_CREATE, _ADD_RULE, _RESTRICT = 444, 445, 446  # on every architecture
_EXECUTE, _WRITE, _READ, _LIST, _TRUNCATE = 1, 2, 4, 8, 1 << 14
_MAKE_DEVICES = 1 << 6 | 1 << 11
_SIGNALS = 2  # Landlock's signal scope, a second defence behind the `Gate`
_RIGHTS = {1: 13, 2: 14, 3: 15}  # the number of access rights in each version; later ones cover nothing granted here
_DEVICES = tuple(f"/dev/{name}" for name in ("null", "zero", "full", "random", "urandom"))


def version() -> int:
    """Return the kernel's Landlock version, or 0 if it has none or a container's filter hides it."""
    try:
        return linux.syscall(_CREATE, 0, 0, 1)
    except OSError:
        return 0


@contextmanager
def rules(
    writable: str, readable: Iterable[str], listable: Iterable[str] = (), devices: Iterable[str] = _DEVICES
) -> Iterator[int]:
    """Yield a ruleset descriptor for `restrict`, which allows only these paths and everything below them."""
    everything = (1 << _RIGHTS[min(version(), max(_RIGHTS))]) - 1
    handled = (ctypes.c_uint64 * 3)(everything, 0, _SIGNALS if version() >= 6 else 0)  # files, network, scopes
    ruleset = linux.syscall(_CREATE, ctypes.addressof(handled), ctypes.sizeof(handled), 0)
    try:
        _allow(ruleset, writable, everything & ~_MAKE_DEVICES)
        for paths, rights in ((readable, _EXECUTE | _READ | _LIST), (listable, _LIST), (devices, _READ | _WRITE)):
            for path in paths:
                with suppress(FileNotFoundError, PermissionError):
                    _allow(ruleset, path, rights)
        yield ruleset
    finally:
        os.close(ruleset)


def restrict(ruleset: int) -> None:
    """Apply a ruleset to this process and its descendants.

    They also lose the right to trace any outside process or read its memory.
    """
    linux.syscall(_RESTRICT, ruleset, 0)


def _allow(ruleset: int, path: str, rights: int) -> None:
    fd = os.open(path, os.O_PATH)
    try:
        if not stat.S_ISDIR(os.fstat(fd).st_mode):
            rights &= _EXECUTE | _WRITE | _READ | _TRUNCATE
        rule = ctypes.create_string_buffer(struct.pack("=Qi", rights, fd))
        linux.syscall(_ADD_RULE, ruleset, 1, ctypes.addressof(rule), 0)
    finally:
        os.close(fd)
