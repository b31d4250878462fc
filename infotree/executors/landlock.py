"""The host's side of a Landlock sandbox: its Python, what it may read, and what this kernel supports."""

import glob
import shutil
from pathlib import Path

from infotree.errors import SandboxError
from infotree.executors import visible

REMEDY = (
    "It needs Linux 5.13 or later with `landlock` in /sys/kernel/security/lsm. A container must allow Landlock's "
    "system calls, as Docker's default filter does; gVisor has none."
)
# Libraries tolerate a missing settings file but fail on an unreadable one, so these files must be readable.
_SETTINGS = (
    *(f"/etc/{name}" for name in ("group", "matplotlibrc", "mime.types", "nsswitch.conf", "os-release")),
    *("/etc/passwd", "/etc/ssl/openssl.cnf", "/proc/cpuinfo", "/proc/meminfo", "/sys/devices/system/cpu"),
    "/sys/fs/cgroup",
)


def version() -> int:
    from infotree.executors.guest import landlock  # only Linux can import it

    return landlock.version()


def gaps() -> list[str]:
    """List what this isolation does not cover on this kernel, and what the model's code cannot do under it."""
    found = [
        "the code can tell whether a path of the host exists, and its size",
        "the limit on disk is measured ten times a second, so a call can pass it briefly",
        "there is no /tmp (only $TMPDIR), /dev/shm, /proc or socket",
    ]
    if version() < 3:
        found.append("a file cannot be truncated by its name")
    if version() < 2:
        found.append("a file cannot be renamed or linked into another folder, though `mv` works")
    return found


def prepare(folder: Path) -> tuple[str, list[str]]:
    """Make a virtual environment in `folder`. Return its Python, and all the paths that sandboxes may read."""
    if not version():
        raise SandboxError("this kernel has no Landlock")
    venv, executable, packages = folder / "venv", visible.executable(), visible.site_folders()
    for part in ("bin", visible.SITE_PACKAGES):
        (venv / part).mkdir(parents=True)
    for name in ("python", "python3"):
        (venv / "bin" / name).symlink_to(executable)
    shutil.copyfile(visible.GUEST / "semaphores.py", venv / visible.SITE_PACKAGES / "_semaphores.py")
    lines = [*packages, "import _semaphores; _semaphores.install()"]
    for name, text in visible.venv_files(str(executable.parent), lines).items():
        (venv / name).write_text(text, encoding="utf-8")
    readable = [venv, *visible.system(), *visible.python(), *packages, *_SETTINGS, *glob.glob("/etc/python3*")]
    return str(venv / "bin" / "python"), [str(path) for path in readable]
