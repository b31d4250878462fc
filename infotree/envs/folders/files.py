"""The host's side of moving files. Whatever a sandbox reports is checked, and is never more than names and bytes."""

import functools
import json
import os
import secrets
import zlib
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Literal, NamedTuple

from infotree.executors.base import Machine, Sandbox
from infotree.executors.machine.processes import OWN_PYTHON

_TIMEOUT = 300  # seconds
_MOST_FILES, _MOST_BYTES = 5000, 64 << 20  # that are read from a sandbox at once
_NEVER_COPIED = (".git", "__pycache__")
# The working folder leads `sys.path`, and a file in it must not stand in for a module.
_CALL = """\
__import__("builtins").exec('''
import sys
path, sys.path = sys.path, [folder for folder in sys.path if folder]
try:
    exec(source, names := {{}})
finally:
    sys.path = path
names[function](*arguments)
''', {{"source": {source!a}, "function": {function!a}, "arguments": {arguments!a}}})
"""

Kind = Literal["file", "program", "link", "folder"]


class File(NamedTuple):
    data: bytes  # for a link, its target
    kind: Kind = "file"


class Entry(NamedTuple):
    """What a listing says of a file."""

    kind: Kind
    size: int
    mark: str  # a checksum, or a link's target


Files = dict[str, File | None]  # by relative path; None removes a file
Listing = dict[str, Entry]


def read_folder(folder: str | os.PathLike[str]) -> Files:
    """Read a folder of the host, without `.git` and `__pycache__`. A link stays a link."""
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise NotADirectoryError(f"There is no folder {str(folder)!r} to copy.")
    files: Files = {}
    stack = list(root.iterdir())
    while stack:
        if (path := stack.pop()).name in _NEVER_COPIED:
            continue
        name = path.relative_to(root).as_posix()
        if path.is_symlink():
            files[name] = File(os.fsencode(os.readlink(path)), "link")
        elif path.is_file():
            files[name] = File(path.read_bytes(), "program" if path.stat().st_mode & 0o100 else "file")
        elif path.is_dir():
            stack += (children := list(path.iterdir()))
            files |= {} if children else {name: File(b"", "folder")}
    return files


def write_files(sandbox: Sandbox, root: str, files: Mapping[str, File | None]) -> None:
    """Write and remove files below `root`, or raise `OSError`. A link or file that is in the way is replaced."""
    ordered = sorted(files.items(), key=lambda item: item[1] is not None)  # remove first, to make room
    header = [(path, file and file.kind, len(file.data) if file else 0) for path, file in ordered]
    archive = scratch_name()
    sandbox.write_file(archive, b"".join([json.dumps(header).encode(), b"\n", *(f.data for _, f in ordered if f)]))
    _call(sandbox, "unpack", root, archive)


def list_files(sandbox: Sandbox, root: str, only: Iterable[str] | None = None) -> Listing:
    """List the files and links below `root`, or those of `only` that exist. Raise `OSError` if that fails."""
    result = scratch_name()
    _call(sandbox, "list_files", root, result, None if only is None else list(only))
    text = sandbox.read_file(result)
    _call(sandbox, "remove", result)
    try:
        listing = {path: Entry(*fields) for path, fields in json.loads(text).items()}
    except (AttributeError, RecursionError, TypeError, ValueError):
        raise OSError("The list of files cannot be read.") from None
    for path, (kind, size, mark) in listing.items():
        if not (is_inside(path) and kind in ("file", "program", "link") and type(size) is int and type(mark) is str):
            raise OSError(f"The list of files has a bad entry for {path!r:.200}.")
    return listing


def read_files(sandbox: Sandbox, root: str, listing: Listing) -> Files:
    """Read the listed files, or raise `OSError`."""
    if len(listing) > _MOST_FILES:
        raise OSError(f"There are more than {_MOST_FILES} files to read.")
    files: Files = {}
    total = 0
    for path, (kind, _, mark) in listing.items():
        data = mark.encode(errors="surrogateescape") if kind == "link" else sandbox.read_file(f"{root}/{path}")
        if (total := total + len(data)) > _MOST_BYTES:
            raise OSError(f"There are more than {_MOST_BYTES >> 20} MiB of files to read.")
        files[path] = File(data, kind)
    return files


def entry_of(file: File) -> Entry:
    """Return what a listing would say of this file."""
    if file.kind == "link":
        return Entry("link", 0, os.fsdecode(file.data))
    return Entry(file.kind, len(file.data), str(zlib.crc32(file.data)))


def is_inside(path: str) -> bool:
    """Return whether this is a plain relative path, which cannot lead out of its folder."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return False
    return "\0" not in path and not {"", ".", "..", ".git"}.intersection(path.split("/"))


def scratch_name() -> str:
    """Return a new name for a temporary file in a sandbox's working folder."""
    return f".infotree-{secrets.token_hex(8)}"


def _call(sandbox: Sandbox, function: str, *arguments: object) -> None:
    code = _CALL.format(source=_guest(), function=function, arguments=arguments)
    if isinstance(sandbox, Machine):
        ended = sandbox.execute([OWN_PYTHON, code], _TIMEOUT)
        failure = None if ended.code == 0 else ended.stderr
    else:
        result = sandbox.run("python", code, _TIMEOUT)
        failure = None if result.status == "ok" else result.output
    if failure is not None:
        raise OSError(failure.strip().rpartition("\n")[2][:300] or "Moving files timed out or crashed.")


@functools.cache
def _guest() -> str:
    return (resources.files(__name__.rpartition(".")[0]) / "guest.py").read_text()
