"""Telling the model's changes to the source from its changes to tests, to the runner's set-up and to build products."""

import posixpath
import re
import sys
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase

from infotree.envs.benchmarks.repo import git
from infotree.envs.benchmarks.repo.rows import Row, files_of
from infotree.envs.folders.files import Listing

_TEST_FOLDER = re.compile(r"(?i)(?:^|[_.-])(?:(?:unit)?test(?:s|ing|cases?|data|suite)?|snapshots)(?:$|[_.-])")
_TEST_FILE = re.compile(r"test_.*\.py|.*_tests?\.py|tests?\.py")
# Any part of a path. Hidden names cover .git, .gitattributes, .pytest.ini, .coveragerc and virtual environments.
_NEVER = re.compile(
    r"\..*|(?:conftest|sitecustomize|usercustomize|noxfile|runtests)(?:\.py)?|site-packages|__pycache__"
    r"|pytest\.(?:ini|toml)|pyproject\.toml|setup\.cfg|tox\.ini"
    r"|(?i:.*\.(?:pth|py[cod]|so|o|egg|egg-info|egg-link|dist-info))"
)
_NEVER_AT_TOP = ("setup.py", "build")
_IMPORT_FOLDERS = ("", "src", "lib")
_LARGEST = 8 << 20  # bytes; a larger new file is an output of some run, and no source


def is_test(path: str) -> bool:
    """Return whether a path looks like a test's, or like that of a test's data."""
    *folders, name = path.split("/")
    return bool(_TEST_FILE.fullmatch(name)) or any(map(_TEST_FOLDER.search, folders))


def changed_sources(row: Row, before: Listing, after: Listing) -> tuple[Listing, list[str]]:
    """Return the source files that were written, and those that were removed."""
    tests = {*git.paths_in(row.test_patch), *files_of(row.fail_to_pass + row.pass_to_pass)}
    fixed = set(git.paths_in(row.patch))  # the fix may be to a library's own helpers for testing

    def is_source(path: str) -> bool:
        parts = path.split("/")
        if path in tests or parts[0] in _NEVER_AT_TOP or any(map(_NEVER.fullmatch, parts)):
            return False
        if any(fnmatchcase(path, pattern) for pattern in row.runner.own_files):
            return False
        return path in fixed or not is_test(path)

    removed = {path for path in before.keys() - after.keys() if is_source(path)}
    staying = (before.keys() - removed) | tests
    folders = {folder for path in staying for folder in _parents(path)}
    written = {
        path: entry
        for path, entry in after.items()
        if entry != before.get(path) and entry.kind != "link" and is_source(path)
        if path in before or entry.size <= _LARGEST
        # A file in place of a folder, or the reverse, would take with it what must stay.
        if path not in folders and staying.isdisjoint(_parents(path))
    }
    return written, sorted(removed)


def new_modules(row: Row, before: Collection[str], paths: Iterable[str]) -> dict[str, str]:
    """Return the top-level name under which Python would import each of these paths, if that name is new.

    Such a file could stand in for a module of the runner's. Python looks at the top, and beside a test in no package.
    """
    beside = {posixpath.dirname(path) for path in files_of(row.fail_to_pass + row.pass_to_pass)}
    found = {}
    for folder in sorted({*_IMPORT_FOLDERS, *beside}, key=len):  # the innermost decides
        start = f"{folder}/" if folder else ""
        if folder and f"{start}__init__.py" in before:
            continue
        known = {
            _module(path.removeprefix(start)) for path in before if path.startswith(start) and path.endswith(".py")
        }
        for path in paths:
            if path.startswith(start) and path.endswith(".py") and path not in before:
                name = _module(path.removeprefix(start))
                # A folder with no __init__.py hides no installed module, until the model adds one.
                becomes_package = path in (f"{start}{name}/__init__.py", f"{start}{name}.py")
                is_own = f"{start}{name}/__init__.py" in before or f"{start}{name}.py" in before
                if name.isidentifier() and not is_own and (becomes_package or name not in known):
                    found[path] = name
    return found


def is_standard(name: str) -> bool:
    return name in sys.stdlib_module_names


def _module(path: str) -> str:
    return path.partition("/")[0].removesuffix(".py")


def _parents(path: str) -> list[str]:
    return [path[:end] for end, character in enumerate(path) if character == "/"]
