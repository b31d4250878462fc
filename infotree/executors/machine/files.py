"""Tracks which of a machine's files have changed since it started."""

import os
import stat
import time

from infotree.executors.machine.processes import read

_CHUNK = 1 << 20
_COARSE_CLOCK = 5  # CLOCK_REALTIME_COARSE, which file timestamps use
_SPARSE_LOGS = ("/var/log/lastlog", "/var/log/faillog")  # useradd makes holes in them, which nothing depends on


class Files:
    def __init__(self) -> None:
        self._born = time.clock_gettime_ns(_COARSE_CLOCK)
        mounts = [line.split() for line in read("/proc/mounts").splitlines()]
        self._mounts = {point for _, point, *_ in mounts} | {"/"}
        # An overlay copies up every folder above a change, so a folder older than the container holds no change.
        is_overlay = ["/", "overlay"] in [mount[1:3] for mount in mounts] and os.path.exists("/.dockerenv")
        self._created = os.stat("/.dockerenv").st_ctime_ns if is_overlay else 0

    def survey(self) -> dict:
        """Summarize the changed files.

        Return a stamp that any change alters, the files' times, the new folders, and whether an image layer can hold
        all the changes.
        """
        changed = self._changed()
        newest = max((status.st_ctime_ns for status, _ in changed.values()), default=0)
        for _ in range(20):  # a further change within the same tick would leave the stamp as it is
            if time.clock_gettime_ns(_COARSE_CLOCK) > newest:
                break
            time.sleep(0.001)
        return {
            "stamp": hash(tuple((path, s.st_ino, s.st_ctime_ns) for path, (s, _) in sorted(changed.items()))),
            "times": {path: (s.st_atime_ns, s.st_mtime_ns) for path, (s, _) in changed.items()},
            # On an overlay, a folder that also exists in the image has a link count of 1.
            "folders": [
                p for p, (s, _) in changed.items() if self._created and stat.S_ISDIR(s.st_mode) and s.st_nlink > 1
            ],
            "fits_layer": all(on_root and _fits_layer(path, s) for path, (s, on_root) in changed.items()),
        }

    def describe(self) -> dict[str, list]:
        """Return the mode, owner, link count, attributes and content digest of every changed file."""
        described = {}
        for path, (status, _) in self._changed().items():
            try:
                attributes = {name: os.getxattr(path, name, follow_symlinks=False).hex() for name in _xattrs(path)}
                links = 1 if stat.S_ISDIR(status.st_mode) else status.st_nlink
                content = _content(path, status)
                described[path] = [status.st_mode, status.st_uid, status.st_gid, links, attributes, *content]
            except FileNotFoundError:
                continue
        return described

    def _changed(self) -> dict[str, tuple[os.stat_result, bool]]:
        changed = {}
        stack = [(p, p == "/") for p in self._mounts if not f"{p}/".startswith(("/proc/", "/sys/", "/dev/pts/"))]
        while stack:
            path, on_root = stack.pop()
            try:
                status = os.lstat(path)
                if status.st_ctime_ns >= self._born:
                    changed[path] = status, on_root
                if stat.S_ISDIR(status.st_mode) and (not on_root or path == "/" or status.st_ctime_ns >= self._created):
                    children = (os.path.join(path, name) for name in os.listdir(path))
                    stack += [(child, on_root) for child in children if child not in self._mounts]
            except (FileNotFoundError, NotADirectoryError):  # a job has just removed it
                continue
        return changed


def remake(folders: list[str]) -> None:
    """Recreate folders in place. On an overlay, a folder from the image cannot be renamed and shows one link."""
    for folder in sorted(folders, reverse=True):
        status, new = os.stat(folder), os.path.join(os.path.dirname(folder), ".infotree-folder")
        os.mkdir(new)
        for name in os.listdir(folder):
            os.rename(os.path.join(folder, name), os.path.join(new, name))
        os.rmdir(folder)
        os.rename(new, folder)
        os.chown(folder, status.st_uid, status.st_gid)
        os.chmod(folder, stat.S_IMODE(status.st_mode))


def set_times(times: dict[str, list[int]]) -> None:
    """Restore file times. An image layer drops access times and rounds the rest to seconds, reordering `ls -t`."""
    for path, (accessed, modified) in sorted(times.items(), reverse=True):
        os.utime(path, ns=(accessed, modified), follow_symlinks=False)


def set_repeats(path: str, count: int) -> None:
    """Rewrite a file that consists of one repeated text, so that the text appears `count` times."""
    with open(path, "r+b") as file:
        unit = _repeated_unit(file.read())
        file.seek(0)
        file.write(unit * count)
        file.truncate()


def _fits_layer(path: str, status: os.stat_result) -> bool:
    """Return whether an image layer can store this file exactly.

    A layer drops sockets and extended attributes and fills holes, and writing to a file from a layer breaks its hard
    links.
    """
    if stat.S_ISREG(status.st_mode):
        has_holes = status.st_blocks * 512 < status.st_size and path not in _SPARSE_LOGS
        if has_holes or status.st_nlink > 1:
            return False
    return not (stat.S_ISSOCK(status.st_mode) or _xattrs(path) or os.path.basename(path).startswith(".wh."))


def _xattrs(path: str) -> list[str]:
    try:
        return [name for name in os.listxattr(path, follow_symlinks=False) if name != "security.selinux"]
    except OSError:
        return []


def _content(path: str, status: os.stat_result) -> tuple[str, int]:
    """Return a digest of a file's content and a repeat count.

    If a small file repeats one text, the digest covers a single repeat.
    """
    import hashlib  # slow to load, and most machines never need it

    digest = hashlib.sha256()
    if stat.S_ISLNK(status.st_mode):
        digest.update(os.fsencode(os.readlink(path)))
    elif stat.S_ISDIR(status.st_mode):
        digest.update(os.fsencode("/".join(sorted(os.listdir(path)))))
    elif stat.S_ISREG(status.st_mode):
        with open(os.open(path, os.O_RDONLY | os.O_NOATIME), "rb", buffering=0) as file:
            data = file.read(_CHUNK)
            if len(data) < _CHUNK:
                digest.update(unit := _repeated_unit(data))
                return digest.hexdigest(), len(data) // max(len(unit), 1)
            digest.update(b"%d" % status.st_size)
            while data:
                digest.update(b"%d:%b" % (file.tell(), data))
                try:
                    file.seek(file.tell(), os.SEEK_DATA)  # past any hole, which may be vast
                except OSError:
                    break
                data = file.read(_CHUNK)
    return digest.hexdigest(), 1


def _repeated_unit(data: bytes) -> bytes:
    """Return the shortest prefix that gives `data` when repeated."""
    return data[: (data + data).find(data, 1)]
