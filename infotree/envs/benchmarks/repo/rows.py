"""Reading a row of SWE-bench, SWE-Gym or SWE-smith, or one of the user's own in the same columns."""

import ast
import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from infotree.envs.benchmarks.repo import git, runners
from infotree.envs.benchmarks.repo.logs import Format
from infotree.envs.benchmarks.repo.runners import Runner
from infotree.envs.tasks.files.cells import plain_name

# The values of SWE-bench's column `log_parser`, without `parse_log_`, whose output is pytest's.
_PYTEST_PARSERS = (
    *("astroid", "astropy", "flask", "marshmallow", "matplotlib", "pvlib", "pydicom", "pylint", "pytest"),
    *("pytest_options", "pytest_v2", "pyvista", "requests", "scikit", "seaborn", "sphinx", "sqlfluff", "xarray"),
)
_FORMATS: dict[str, Format] = {**dict.fromkeys(_PYTEST_PARSERS, "pytest"), "django": "django", "sympy": "sympy"}
_IN_SCRIPT = re.compile(r"(?ms)^: '>>>>> Start Test Output'\n(.*?)\n: '>>>>> End Test Output'")


class UnsupportedRowError(Exception):
    """The row is well formed, but cannot be graded here. It is skipped."""


@dataclass(frozen=True)
class Row:
    """One task, with everything that the model must not see.

    Attributes:
        folder: The git folder on this machine, or with an `image`, the repository's place in the image.
        commit: The commit to start from. It is empty if the image is at that commit already.
        patch: The reference fix, or if `is_planted`, the change that makes the bug.
        command: The whole command that runs the tests.
    """

    id: str
    repo: str
    problem: str
    image: str | None
    folder: str
    commit: str
    patch: str = field(repr=False)
    is_planted: bool
    test_patch: str = field(repr=False)
    fail_to_pass: tuple[str, ...] = field(repr=False)
    pass_to_pass: tuple[str, ...] = field(repr=False)
    runner: Runner
    command: str = field(repr=False)


def read_row(cells: Mapping[str, Any], resolve: Callable[[str, str], str]) -> Row:
    """Read one row, or raise `ValueError` or `UnsupportedRowError`. `resolve` gives the id of a folder's commit."""
    row = {plain_name(name): cell for name, cell in cells.items()}
    name, repo = id_of(cells), _text(row, "repo").strip()
    if not repo or "problem_statement" not in row or "fail_to_pass" not in row:
        raise ValueError("a task needs the columns instance_id, repo, problem_statement and FAIL_TO_PASS.")
    to_fix, to_keep = _names(row, "fail_to_pass"), _names(row, "pass_to_pass")
    image = next(filter(None, (_text(row, key).strip() for key in ("image", "image_name", "docker_image"))), None)
    image = image or runners.published_image(repo, name)
    is_planted = image is not None and (repo.startswith("swesmith/") or "swesmith." in image)
    commit = "" if is_planted else _text(row, "base_commit").strip()  # SWE-smith's is on a branch of its mirror
    folder = repo if repo.startswith("/") else "/testbed"
    if image is None:
        if not os.path.isdir(folder := os.path.abspath(os.path.expanduser(repo))):
            if re.fullmatch(re.escape(repo.replace("/", "__")) + r"-\d+", name):
                raise UnsupportedRowError(f"no image is known for {repo}")
            raise ValueError(f"repo {repo!r} is no folder here, and the row names no image.")
        try:
            commit = resolve(folder, commit or "HEAD")
        except git.GitError as error:
            raise ValueError(f"git finds no commit {commit or 'HEAD'!r} in {repo!r} ({error}).") from None
    if not (problem := _text(row, "problem_statement").strip()):
        raise UnsupportedRowError("its problem_statement is empty")
    if not to_fix:
        raise UnsupportedRowError("its FAIL_TO_PASS is empty")
    patch, test_patch = _text(row, "patch"), _text(row, "test_patch")
    if is_planted and not patch.strip():
        raise ValueError("a row of SWE-smith needs the column patch, which makes its bug.")
    published = runners.published_runner(repo, str(row.get("version") or "").strip()) if image else None
    runner, command = _tests(row, published, is_planted, (*to_fix, *to_keep))
    return Row(
        name, repo, problem, image, folder, commit, patch, is_planted, test_patch, to_fix, to_keep, runner, command
    )


def id_of(cells: Mapping[str, Any]) -> str:
    value = next((cell for name, cell in cells.items() if plain_name(name) == "instance_id"), None)
    if not isinstance(value, str | int) or not str(value).strip():
        raise ValueError("a task needs an instance_id.")
    return str(value).strip()


def files_of(tests: tuple[str, ...]) -> list[str]:
    """Return the files that pytest's ids name."""
    return list(dict.fromkeys(name.partition("::")[0] for name in tests if "::" in name))


def _tests(
    row: Mapping[str, Any], published: Runner | None, is_planted: bool, tests: tuple[str, ...]
) -> tuple[Runner, str]:
    """Return the row's runner, and the whole command."""
    runner = published or (runners.SMITH if is_planted else runners.DEFAULT)
    if parser := _text(row, "log_parser").strip():
        if (log := _FORMATS.get(parser.removeprefix("parse_log_"))) is None:
            raise UnsupportedRowError(f"its log_parser, {parser}, is for none of pytest, Django and SymPy")
        runner = replace(runner, log=log)
    if (rule := _text(row, "eval_type").strip()) not in ("", "pass_and_fail"):
        raise UnsupportedRowError(f"its eval_type is {rule}")
    if command := _text(row, "test_cmd").strip():
        return runner, command
    if script := _text(row, "eval_script"):
        if not (match := _IN_SCRIPT.search(script)):
            raise UnsupportedRowError("its eval_script does not mark the command that runs the tests")
        exports = re.findall(r"(?m)^export .*", script[: match.start()])
        return runner, "\n".join([*exports, match[1]])
    if published:
        return runner, runners.published_command(runner, _text(row, "test_patch"))
    if runner.log != "pytest" or not all("::" in name for name in tests):
        raise UnsupportedRowError("its tests are not pytest's ids, such as tests/test_a.py::test_b")
    return runner, runners.command_for(runner, files_of(tests))


def _text(row: Mapping[str, Any], column: str) -> str:
    if not isinstance(value := row.get(column), str | None):
        raise ValueError(f"{column} must be text, not {value!r:.60}.")
    return value or ""


def _names(row: Mapping[str, Any], column: str) -> tuple[str, ...]:
    """Read a list of tests. SWE-bench stores it as JSON text, and pandas saves it as Python's."""
    value = row.get(column)
    if isinstance(value, str):
        text = value.strip() or "[]"
        try:
            value = json.loads(text)
        except ValueError:
            try:
                # NumPy prints no commas, and Python would join its strings into one.
                value = None if re.search(r"""['"]\s+['"]""", text) else ast.literal_eval(text)
            except (SyntaxError, ValueError):
                value = None
    elif value is None:
        value = []
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"{column.upper()} must be a list of test names, or its JSON, not {row[column]!r:.80}.")
    return tuple(value)
