"""Reads and writes a run's files so that a kill or a full disk cannot corrupt what was already saved."""

import errno
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)

_FULL = (errno.ENOSPC, errno.EDQUOT)


class DiskFullError(OSError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"The disk is full, so {path} was not written. All that was saved before is whole: make room, and resume."
        )
        self.errno = errno.ENOSPC


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an error caused by a full disk into `DiskFullError`.

    Torch and safetensors raise their own error types for a full disk, and torch's does not give the cause.
    """
    try:
        yield
    except DiskFullError:
        raise
    except Exception as error:
        full = error.errno in _FULL if isinstance(error, OSError) else _has_no_room(path)
        full = full or any(os.strerror(code) in str(error) for code in _FULL)
        if full:
            raise DiskFullError(path) from error
        raise


def _has_no_room(path: Path) -> bool:
    folder = next(each for each in (path.absolute(), *path.absolute().parents) if each.is_dir())
    return (room := os.statvfs(folder)).f_bavail * room.f_frsize < 1 << 16


def write_whole(path: Path, parts: Iterable[bytes]) -> None:
    """Write a file atomically: completely or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    write_whole(path, [json.dumps(content, indent=2).encode(), b"\n"])


def append_line(path: Path, line: bytes) -> None:
    drop_torn_line(path)
    with writing(path), path.open("ab") as file:
        file.write(line)
        file.flush()
        os.fsync(file.fileno())


def drop_torn_line(path: Path) -> None:
    """Remove a half-written last line, so that another line can be appended. Create the file if it is missing."""
    with writing(path), path.open("a+b") as file:
        size = end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(end - (1 << 16), 0))
            if (found := file.read(end - start).rfind(b"\n")) >= 0:
                end = start + found + 1
                break
            end = start
        if end < size:
            logger.warning("%s ends in a half-written line, which is dropped.", path)
            file.truncate(end)


@dataclass(frozen=True)
class Line:
    """The location of a line in a JSON Lines file."""

    path: Path
    number: int
    start: int
    size: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"

    def read(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start)
            return file.read(self.size)


def json_lines(path: Path) -> Iterator[tuple[Line, bytes]]:
    """Yield the location and bytes of each non-blank line. Skip a half-written last line, with a warning."""
    with path.open("rb", buffering=1 << 20) as file:
        start = 0
        for number, text in enumerate(file, start=1):
            line, start = Line(path, number, start, len(text)), start + len(text)
            if text.isspace():
                continue
            if text.endswith(b"\n") or _is_json(text):
                yield line, text
            else:
                logger.warning("%s is half written, and is passed over.", line)


def _is_json(text: bytes) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def check_version(what: object, found: object, ours: int) -> None:
    if str(found) not in map(str, range(1, ours + 1)):
        newer = str(found).isdecimal() and int(str(found)) > ours
        advice = " It is from a newer InfoTree: upgrade to read it." if newer else ""
        raise ValueError(f"{what} has format_version {found}, and this InfoTree reads up to {ours}.{advice}")
