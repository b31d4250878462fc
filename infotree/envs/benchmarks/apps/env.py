"""`InfoTree/APPS-v0`: programming problems, graded by hidden tests."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from infotree.envs.benchmarks.apps.tasks import make_suite, parse_json, read_problems
from infotree.envs.graders.programs import COMPARISONS, HARNESS, last_program, share_passed
from infotree.envs.host.cache import cache_folder
from infotree.envs.task_env import Task
from infotree.envs.tasks.files.cells import plain_name
from infotree.envs.tasks.sharing import shared
from infotree.envs.tools import PythonTool

logger = logging.getLogger(__name__)

DIFFICULTIES = ("introductory", "interview", "competition")
_ANSWER = "You can try code with the python tool. Then answer with the whole program in one fenced python block."


class APPSEnv(PythonTool):
    """The APPS programming problems of Hendrycks et al. An answer wins if it passes every test.

    The program is the last closed `python` block after any reasoning, or else the last block without a language. `data`
    may also be the original APPS folders. The last step's `info["passed"]` is the share of tests that passed.

    - If the problem has `fn_name`, the tests call that function, as a method of `Solution` if the program has that
      class. The result is converted to JSON, so tuples and NumPy arrays count as lists.
    - Otherwise the program reads standard input. It may exit early, but an exception fails the test.
    - As in APPS's own harness, common modules and names are already imported, and `return` and `nonlocal` are allowed
      at the top level.
    - Once a test runs out of time or memory, the remaining tests count as failed.
    - If a problem allows several correct outputs, only the stored one passes.
    - A test's wall-clock limit is five times `test_seconds`.

    The "official" comparison passes reordered or repeated words and lines, `1000001` for `1000000`, printed decimals
    within 1e-5 or equal to three places, and the first item of an expected list. "strict" passes that last only if all
    the problem's expected values are wrapped in a list.

    Args:
        split: "train" or "test", of the hub's set or of a folder.
        difficulty: One or several of "introductory", "interview" and "competition".
        comparison: "strict", or "official" for APPS's own, which passes some wrong outputs.
        verified: Keep only the problems that one of their reference solutions passes. The verdicts are cached.
        min_tests: Keep only the problems with at least this many tests.
        test_seconds: The processor time that one test may take, in whole seconds.
    """

    answers_in_fences = True

    def __init__(
        self,
        data: Any = None,
        *,
        split: str | None = None,
        difficulty: str | Iterable[str] = DIFFICULTIES,
        comparison: str = "strict",
        verified: bool = False,
        min_tests: int = 1,
        test_seconds: int = 4,
        **options: Any,
    ) -> None:
        self._difficulties = {difficulty} if isinstance(difficulty, str) else set(difficulty)
        if not self._difficulties <= set(DIFFICULTIES):
            raise ValueError(f"difficulty must be one or several of {', '.join(DIFFICULTIES)}, not {difficulty!r}.")
        if comparison not in COMPARISONS:
            raise ValueError(f"comparison must be {' or '.join(map(repr, COMPARISONS))}, not {comparison!r}.")
        for name, value in {"min_tests": min_tests, "test_seconds": test_seconds}.items():
            if type(value) is not int or value < 1:
                raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
        if not isinstance(verified, bool):
            raise ValueError(f"verified must be True or False, not {verified!r}.")
        self._split, self._comparison, self._verified = split, comparison, verified
        self._min_tests, self._test_seconds = min_tests, test_seconds
        self._passed = 0.0
        super().__init__(data, **options)

    @shared
    def _read_tasks(self) -> list[Task]:
        tasks: dict[str, Task] = {}
        for table in read_problems(self.data, self._split):
            for place, cells in table.rows:
                row = {plain_name(name): cell for name, cell in cells.items()}
                try:
                    if self._is_wanted(row):
                        task = _make_task(row, len(tasks))
                        if tasks.setdefault(task.id, task) is not task:
                            raise ValueError(f"the id {task.id} is taken. Ids restart in each split: load only one.")
                except ValueError as error:
                    raise ValueError(f"{table.source}: {place}: {error}") from None
        return list(tasks.values())

    def load_tasks(self) -> list[Task]:
        found = self._read_tasks()
        tested = [task.metadata["tests"] >= self._min_tests for task in found]
        found = _keep(found, tested, f"have fewer than {self._min_tests} usable tests")
        if not self._verified:
            return found
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
            return _keep(found, list(pool.map(self._is_solvable, found)), "have no reference solution that passes")

    def grade(self, task: Task, answer: str) -> bool:
        self._end_episode()  # free the sandbox first: with a limited number, waiting for a second one could deadlock
        self._passed = self._share_passed(task, last_program(answer))
        return self._passed == 1

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Run one turn. The last step's `info` also has `passed`, the share of tests that the program passed."""
        self._passed = 0.0
        observation, reward, terminated, truncated, info = super().step(action)
        if terminated or truncated:
            info["passed"] = self._passed
        return observation, reward, terminated, truncated, info

    def _is_wanted(self, row: Mapping[str, Any]) -> bool:
        if self._difficulties == set(DIFFICULTIES):
            return True
        if (difficulty := str(row.get("difficulty")).strip().lower()) not in DIFFICULTIES:
            raise ValueError(f"the difficulty {row.get('difficulty')!r} is none of {', '.join(DIFFICULTIES)}.")
        return difficulty in self._difficulties

    def _share_passed(self, task: Task, program: str) -> float:
        suite = make_suite(task.answer, task.metadata["starter_code"])
        return share_passed(self.executor, program, suite, self._comparison, self._test_seconds)

    def _is_solvable(self, task: Task) -> bool:
        deciding = (task.answer, task.metadata, self._comparison, self._test_seconds, HARNESS)
        mark = cache_folder("apps") / hashlib.sha256(ascii(deciding).encode()).hexdigest()
        for verdict in (True, False):  # the verdict is in an empty file's name, so a crash cannot half write it
            if mark.with_suffix(f".{verdict}").exists():
                return verdict
        solutions = parse_json(task.metadata["solutions"], f"solutions of problem {task.id}") or []
        verdict = any(self._share_passed(task, solution) == 1 for solution in solutions)
        mark.with_suffix(f".{verdict}").touch()
        return verdict


def _make_task(row: Mapping[str, Any], number: int) -> Task:
    question, starter = row.get("question"), row.get("starter_code") or ""
    if not isinstance(question, str) or not question.strip() or "input_output" not in row:
        raise ValueError("a problem needs the fields 'question' and 'input_output'.")
    if not isinstance(starter, str):
        raise ValueError(f"'starter_code' must be text, not {type(starter).__name__}.")
    suite = make_suite(row["input_output"], starter := starter.strip("\r\n"))
    parts = [question.strip(), f"Start from this code:\n```python\n{starter}\n```" if starter.strip() else ""]
    if suite.function is None:
        parts.append(f"Write a Python program that reads standard input and prints its result. {_ANSWER}")
    else:
        parts.append(f"Write Python code whose `{suite.function}` returns the result. {_ANSWER}")
    metadata = {name: row.get(name) for name in ("difficulty", "url", "solutions")}
    metadata |= {"starter_code": starter, "tests": len(suite.inputs)}
    task_id = str(row.get("problem_id", row.get("id", number)))
    return Task(task_id, "\n\n".join(filter(None, parts)), row["input_output"], metadata)


def _keep(tasks: list[Task], wanted: list[bool], reason: str) -> list[Task]:
    if left_out := [task.id for task, keep in zip(tasks, wanted, strict=True) if not keep]:
        ids = ", ".join(left_out[:20]) + ", ..." * (len(left_out) > 20)
        logger.warning("%d of %d APPS problems %s, and are left out: %s", len(left_out), len(tasks), reason, ids)
        if len(left_out) == len(tasks):
            raise ValueError(f"All APPS problems in the data {reason}.")
    return [task for task, keep in zip(tasks, wanted, strict=True) if keep]
