"""The host's files that a local sandbox may read: the system's programs, and this Python with its packages."""

import os
import site
import sys
from collections.abc import Iterable
from pathlib import Path

GUEST = Path(__file__).with_name("guest")
# Not all of /usr: projects live in /usr/src and /usr/local.
_SYSTEM = ("bin", "sbin", "lib", "lib32", "lib64", "libexec", "share", "include")
SITE_PACKAGES = f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"


def system() -> list[str]:
    """Return the system paths that a sandbox may read. Some are links to others, and some do not exist."""
    tops = (f"/{name}" for name in _SYSTEM if name not in ("share", "include"))
    return [*(f"/usr/{name}" for name in _SYSTEM), *tops, "/etc/alternatives", "/etc/fonts", "/etc/ld.so.cache"]


def executable() -> Path:
    path = Path(sys.executable).resolve()
    if path.is_relative_to(Path(sys.base_prefix).resolve()):
        return path
    return Path(getattr(sys, "_base_executable", path)).resolve()  # a virtual environment made with --copies


def python() -> list[Path]:
    """Return the paths of the interpreter and its library, leaving out any that are inside the system paths."""
    prefix = Path(sys.base_prefix).resolve()
    paths = (path for path in (executable(), prefix / "lib", prefix / "lib64") if path.exists())
    return [path for path in paths if not any(path.is_relative_to(f"/usr/{name}") for name in _SYSTEM)]


def site_folders() -> list[str]:
    """Return the folders where packages are installed.

    The rest of `sys.path` is left out because it is the user's own: the project, editable installs and the cwd.
    """
    installed = {*site.getsitepackages(), site.getusersitepackages()}
    return [folder for folder in dict.fromkeys(sys.path) if folder in installed and os.path.isdir(folder)]


def venv_files(home: str, packages: Iterable[str]) -> dict[str, str]:
    """Return the files of a virtual environment that sees the `packages` folders but ignores their .pth files."""
    return {
        "pyvenv.cfg": f"home = {home}\ninclude-system-site-packages = false\n",
        f"{SITE_PACKAGES}/host.pth": "\n".join(packages) + "\n",
    }
