"""Lists and writes files inside a sandbox, on the standard library of Python 3.10 or later.

It runs in a fork of the sandbox's own interpreter, and imports only modules that a machine's server has loaded. So it
depends on no shell, program or file that the model could change.
"""

import binascii
import json
import os
import stat

_CHUNK = 1 << 20
_MOST_HASHED = 64 << 20  # bytes; a larger file is known by its size, since a sparse one may be vast
_NEVER_LISTED = (".git", "__pycache__")


def list_files(root: str, result: str, only: list[str] | None) -> None:
    """Write the kind, size and checksum of what is below `root` to the file `result`. No link is followed."""
    root, found = _from_home(root), {}
    stack = list(os.listdir(root) if only is None else only)
    while stack:
        path = stack.pop()
        if os.path.basename(path) in _NEVER_LISTED:
            continue
        try:
            status = os.lstat(full := os.path.join(root, path))
            if stat.S_ISLNK(status.st_mode):
                found[path] = ["link", 0, os.readlink(full)]
            elif stat.S_ISREG(status.st_mode):
                kind = "program" if status.st_mode & stat.S_IXUSR else "file"
                found[path] = [kind, status.st_size, _checksum(full) if status.st_size <= _MOST_HASHED else ""]
            elif stat.S_ISDIR(status.st_mode) and only is None:
                stack += [f"{path}/{name}" for name in os.listdir(full)]
        except OSError:  # a job has just removed it, or it may not be read
            continue
    with open(_from_home(result), "wb") as file:
        file.write(json.dumps(found).encode())


def unpack(root: str, archive: str) -> None:
    """Write or remove the files that an archive describes, and remove the archive. No link is followed."""
    os.makedirs(root := _from_home(root), exist_ok=True)
    with open(_from_home(archive), "rb") as source:
        remove(archive)
        for path, kind, size in json.loads(source.readline()):
            data, folder = source.read(size), root
            *parents, name = path.split("/")
            for parent in parents:
                if not _is_folder(folder := os.path.join(folder, parent)):
                    if kind is None:
                        break
                    _remove_path(folder)
                    os.mkdir(folder)
            else:
                _put(folder, name, kind, data)


def remove(path: str) -> None:
    os.unlink(_from_home(path))


def _put(folder: str, name: str, kind: str | None, data: bytes) -> None:
    path = os.path.join(folder, name)
    if kind == "folder" and _is_folder(path):
        return
    _remove_path(path)
    if name.endswith(".py") and _is_folder(cache := os.path.join(folder, "__pycache__")):
        for compiled in os.listdir(cache):  # it would show the old source, and might be run in place of the new
            if compiled.startswith(name[:-2]):
                _remove_path(os.path.join(cache, compiled))
    if kind == "folder":
        os.mkdir(path)
    elif kind == "link":
        os.symlink(data, os.fsencode(path))
    elif kind is not None:
        with open(path, "xb") as file:
            file.write(data)
        os.chmod(path, 0o755 if kind == "program" else 0o644)


def _remove_path(path: str) -> None:
    if _is_folder(path):
        for name in os.listdir(path):
            _remove_path(os.path.join(path, name))
        os.rmdir(path)
    elif os.path.lexists(path):
        os.unlink(path)


def _is_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def _checksum(path: str) -> str:
    checksum = 0
    with open(path, "rb") as file:
        while data := file.read(_CHUNK):
            checksum = binascii.crc32(data, checksum)
    return str(checksum)


def _from_home(path: str) -> str:
    """Resolve a path as `write_file` does, wherever the interpreter's current directory is."""
    home = os.environ["HOME"]
    return os.path.join(home if os.path.isdir(home) else "/", path)
