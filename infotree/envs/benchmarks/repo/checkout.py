"""A task's repository in one sandbox: its starting state, the patches on it, and a run of its tests."""

import shlex
from collections.abc import Collection, Mapping
from typing import NamedTuple

from infotree.envs.benchmarks.repo import git, logs, sources
from infotree.envs.benchmarks.repo.rows import Row, files_of
from infotree.envs.folders.files import (
    File,
    Files,
    Listing,
    entry_of,
    list_files,
    read_files,
    scratch_name,
    write_files,
)
from infotree.envs.task_env import UnusableTaskError
from infotree.executors.base import Sandbox

_TIMEOUT = 600  # seconds, for a step of the set-up
_COMPILED = (".c", ".cc", ".cpp", ".h", ".hpp", ".pxd", ".pxi", ".pyx", ".tp")
_GIT = """\
export GIT_CONFIG_NOSYSTEM=1 GIT_{AUTHOR,COMMITTER}_{NAME=dev,EMAIL=dev@localhost,DATE=2020-01-01T00:00Z}
git() { command git -c safe.directory='*' -c core.hooksPath=/dev/null -c commit.gpgSign=false "$@"; }
"""
# SWE-bench's images are at the base commit, perhaps with one more commit for the changes that their set-up made.
_GO_TO_BASE = """\
base=$(git rev-parse --verify --end-of-options {commit}^{{commit}})
[ "$(git rev-parse HEAD)" = "$base" ] || [ "$(git log -1 --format='%P %s')" = "$base SWE-bench" ] || {{
    git checkout -qf "$base"
    find . -name __pycache__ -prune -exec rm -rf {{}} +
}}
"""
# No ref, reflog or object survives. Only the nearest tag's name does, since packages take their version from it.
# With that threshold all files go into one pack, which is much quicker to fork than thousands of loose objects.
_NEW_HISTORY = """\
has_git=$(type -P git) || :
tag=$([ -e .git ] && git describe --tags --abbrev=0 2>/dev/null) || :
if [ -f .git ] && [ "$has_git" ]; then rm -rf -- "$(git rev-parse --git-common-dir)"; fi
find . -name .git -prune -exec rm -rf {} +
if [ "$has_git" ]; then
    git -c init.defaultBranch=main init -q --template=
    git -c core.bigFileThreshold=1 -c core.compression=1 add -A
    git -c gc.auto=0 commit -q --allow-empty -m 'Initial commit'
    git config user.name dev; git config user.email dev@localhost
    if [ "$tag" ]; then git tag -- "$tag"; fi
fi
"""
_ACTIVATE = """\
if [ -d /opt/miniconda3/envs/testbed ]; then . /opt/miniconda3/bin/activate && conda activate testbed; fi
export PYTHONDONTWRITEBYTECODE=1
cat /etc/gitconfig 2>&1 || export GIT_CONFIG_NOSYSTEM=1  # Landlock forbids reading it
command -v python >/dev/null || python() { python3 "$@"; }
command -v pytest >/dev/null || pytest() { python -m pytest "$@"; }
"""
_FIND = "import importlib.util as u, sys; del sys.path[0]; print(*[n for n in sys.argv[1:] if u.find_spec(n)])"


class TestRun(NamedTuple):
    outcomes: dict[str, str]  # by the name in the log
    status: str  # of the command, as in `Result`
    tail: str  # the end of the log, for messages


class Checkout:
    """The repository of a row in a sandbox. A fault of the row or its image is an `UnusableTaskError`."""

    def __init__(self, sandbox: Sandbox, row: Row) -> None:
        self._sandbox, self._row = sandbox, row
        self.root = row.folder if row.image else "repo"

    def create(self, for_model: bool) -> None:
        """Put the repository in its starting state in a new sandbox, with a history of one commit."""
        row = self._row
        if row.image is None:
            self._write(dict(self._tree()))
        elif row.commit:
            self._script(_GO_TO_BASE.format(commit=shlex.quote(row.commit)), "its base_commit is not in its image")
        if row.is_planted:
            self._script("", f"its image has no {self.root}")
            self._write(self._patched("patch", row.patch))
            if for_model:  # as on SWE-smith's branches
                self._write(dict.fromkeys(filter(sources.is_test, files_of(row.fail_to_pass))))
        # The grader's copy needs this too, or code under test could read the fix.
        self._script(_NEW_HISTORY, "its history cannot be replaced")

    def enter(self) -> None:
        """Move the shell into the repository, with the environment in which the tests run."""
        commands = f"cd -- {shlex.quote(self.root)} && {{\n{_ACTIVATE}{self._row.runner.prelude}\n}} >/dev/null"
        if (result := self._sandbox.run("bash", commands, _TIMEOUT)).status != "ok":
            raise self._unusable("its shell does not start", result.output)

    def listing(self) -> Listing:
        """List the files of a repository that has just been created."""
        if self._row.image is None:
            return {path: entry_of(file) for path, file in self._tree().items() if file.kind != "folder"}
        try:
            return list_files(self._sandbox, self.root)
        except OSError as error:
            raise self._unusable("its files cannot be listed", error) from error

    def reference(self) -> Files:
        """Return the files that the reference fix writes or removes."""
        return self._patched("patch", self._row.patch, reverse=self._row.is_planted)

    def run_tests(self, changes: Files, before: Collection[str], timeout: float) -> TestRun:
        """Add the changes and the hidden tests to a repository that has just been created, and run the tests."""
        row, log = self._row, scratch_name()
        self._write(self._patched("test_patch", row.test_patch))
        self.enter()
        changes = self._without_impostors(changes, before)
        build = ""
        if any(path.endswith(_COMPILED) for path in changes):
            build = "if [ -f setup.py ]; then python setup.py build_ext --inplace >/dev/null 2>&1; fi\n"
        try:
            write_files(self._sandbox, self.root, changes)
            status = self._sandbox.run("bash", f"(\n{build}{row.command}\n) >~/{log} 2>&1", timeout).status
            text = self._sandbox.read_file(log).decode(errors="replace")
        except OSError as error:  # the changes do not fit, or the code under test removed or flooded the log
            return TestRun({}, "crash", str(error))
        return TestRun(logs.outcomes(text, row.runner.log), status, text.strip()[-400:])

    def _without_impostors(self, changes: Files, before: Collection[str]) -> Files:
        """Leave out new files that would be imported in place of a standard or installed module."""
        modules = sources.new_modules(self._row, before, [path for path, file in changes.items() if file])
        taken = set(filter(sources.is_standard, modules.values()))
        if asked := sorted(set(modules.values()) - taken):
            found = self._sandbox.run("bash", shlex.join(["python", "-c", _FIND, *asked]), _TIMEOUT)
            taken |= set(found.output.split() if found.status == "ok" else asked)
        return {path: file for path, file in changes.items() if modules.get(path) not in taken}

    def _tree(self) -> Mapping[str, File]:
        try:
            return git.tree(self._row.folder, self._row.commit)
        except git.GitError as error:
            raise self._unusable("its commit cannot be read", error) from error

    def _patched(self, column: str, patch: str, reverse: bool = False) -> Files:
        try:
            if not (paths := git.paths_in(patch)):
                return {}
            before = read_files(self._sandbox, self.root, list_files(self._sandbox, self.root, paths))
            return git.apply(patch, before, reverse)
        except (git.GitError, OSError) as error:
            raise self._unusable(f"its {column} does not apply", error) from error

    def _write(self, files: Files) -> None:
        try:
            if files:
                write_files(self._sandbox, self.root, files)
        except OSError as error:
            raise self._unusable("its files do not fit in a sandbox, whose Limits you can raise", error) from error

    def _script(self, commands: str, problem: str) -> None:
        script = f"{_GIT}cd -- {shlex.quote(self.root)}\n{commands}"
        if (result := self._sandbox.run("bash", shlex.join(["bash", "-ec", script]), _TIMEOUT)).status != "ok":
            raise self._unusable(problem, result.output)

    def _unusable(self, problem: str, cause: object) -> UnusableTaskError:
        return UnusableTaskError(self._row.id, f"{problem} ({str(cause).strip()[-300:]}).")
