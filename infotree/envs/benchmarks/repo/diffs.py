"""The changes that were graded, as a unified diff for people to read."""

import difflib
from collections.abc import Iterator

from infotree.envs.folders.files import Files, Listing, read_files
from infotree.executors.base import Sandbox

_MOST_FILES, _LARGEST, _MOST_LINES = 20, 1 << 20, 2000  # that are compared; difflib's time may grow with the square
_CONTEXT = 3


def diff_of(changes: Files, before: Listing, untouched: Sandbox, root: str) -> str:
    """Return the diff between the repository in the sandbox `untouched`, which `before` lists, and the changes."""
    paths, parts = sorted(changes), []
    for path in paths[:_MOST_FILES]:
        entry, new = before.get(path), changes[path]
        parts.append(f"--- {f'a/{path}' if entry else '/dev/null'}\n+++ {f'b/{path}' if new else '/dev/null'}\n")
        try:
            if max(entry.size if entry else 0, len(new.data) if new else 0) > _LARGEST:
                raise ValueError("it is too large")
            old = read_files(untouched, root, {path: entry})[path] if entry else None
            parts += _hunks(*(_lines(file.data) if file else [] for file in (old, new)))
        except (OSError, ValueError) as error:
            parts.append(f"Not shown: {error}.\n")
    parts += [f"{len(paths) - _MOST_FILES} more files changed.\n"] * (len(paths) > _MOST_FILES)
    return "".join(parts)


def _lines(data: bytes) -> list[str]:
    if b"\0" in data:
        raise ValueError("it is not text")
    return [line.decode(errors="replace") for line in data.splitlines(keepends=True)]


def _hunks(old: list[str], new: list[str]) -> Iterator[str]:
    if len(set(old) ^ set(new)) > _MOST_LINES or abs(len(old) - len(new)) > _MOST_LINES:
        raise ValueError(f"more than {_MOST_LINES} lines changed")
    for line in list(difflib.unified_diff(old, new, n=_CONTEXT))[2:]:
        yield line if line.endswith("\n") else f"{line}\n\\ No newline at end of file\n"
