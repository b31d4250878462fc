"""`.harborignore` files, which keep a task author's local files out of the upload of `tests/`."""

import functools
from pathlib import Path
from typing import Any

from infotree.envs.tasks.files.text import decode

_IGNORE_FILE = ".harborignore"


def verifier_files(tests: Path) -> list[Path]:
    """Return the files, links and folders in a task's `tests/` that are uploaded."""
    found, folders = [], [tests]
    while folders:
        kept = [path for path in folders.pop().iterdir() if not is_ignored(path, tests.parent)]
        found += kept
        folders += [path for path in kept if path.is_dir() and not path.is_symlink()]
    return found


def is_ignored(path: Path, task: Path) -> bool:
    """Return whether the ignore files exclude a path in a task's folder, or the path that it links to."""
    target, root = path.resolve(), task.resolve()
    return _matches(path, task) or (path.is_symlink() and target.is_relative_to(root) and _matches(target, root))


def _matches(path: Path, task: Path) -> bool:
    """Apply Git's rules: the nearest file with a matching pattern decides, and an excluded folder takes all in it."""
    if path.name == _IGNORE_FILE:
        return True
    names = path.relative_to(task).parts
    if names[:1] not in (("tests",), ("solution",)):  # Harbor reads ignore files nowhere else
        return False
    for end in range(2, len(names) + 1):
        slash = "/" * task.joinpath(*names[:end]).is_dir()
        for start in reversed(range(1, end)):
            if (file := task.joinpath(*names[:start], _IGNORE_FILE)).is_file():
                rules = _rules(decode(file.read_bytes(), str(file)), file)
                if (excluded := rules.check_file("/".join(names[start:end]) + slash).include) is not None:
                    if excluded:
                        return True
                    break
    return False


@functools.lru_cache(maxsize=256)
def _rules(text: str, file: Path) -> Any:
    from pathspec import GitIgnoreSpec

    try:
        return GitIgnoreSpec.from_lines(text.splitlines())
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
