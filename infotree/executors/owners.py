"""Names for the processes that own containers, images and folders, so that others can tell when one has died."""

import hashlib
import os
import re
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

PATTERN = r"([0-9a-f]{12})\.(\d{1,9})\.(\d+)"  # a hash of the host and namespaces, the pid, and its start time


def current() -> str:
    """Return the owner name of this process. The name is safe to use in a file name or an image's tag."""
    pid = os.getpid()
    return f"{_pid_scope()}.{pid}.{_status(pid)[1]}"


def state(owner: str) -> Literal["alive", "dead", "unknown"]:
    """Return whether an owner is alive.

    The answer is "unknown" for an owner on another host, in another pid namespace or from before a reboot.
    """
    match = re.fullmatch(PATTERN, owner)
    if not match or match[1] != _pid_scope() or os.name != "posix":
        return "unknown"
    pid, started = int(match[2]), int(match[3])
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return "dead"
    except PermissionError:
        pass  # the process belongs to another user
    zombie, now = _status(pid)
    return "dead" if zombie or (now and started and now != started) else "alive"


def _pid_scope() -> str:
    if sys.platform != "linux":
        parts = [socket.gethostname(), str(os.stat(Path.home()).st_ino)]
    else:
        parts = [Path("/proc/sys/kernel/random/boot_id").read_text()]
        for kind in ("pid", "time"):  # a time namespace shifts the start times
            with suppress(FileNotFoundError):
                parts.append(os.readlink(f"/proc/self/ns/{kind}"))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def _status(pid: int) -> tuple[bool, int]:
    """Return whether a process is a zombie, and its start time, which is 0 if /proc does not give it."""
    with suppress(OSError):
        if os.readlink("/proc/self") == str(os.getpid()):  # otherwise /proc belongs to another pid namespace
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            return fields[0] == b"Z" and fields[17] == b"1", int(fields[19])
    return False, 0
