"""The rule for "resolved", and the trial that a task must pass before any episode is graded by that rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from infotree.envs.benchmarks.repo.checkout import TestRun
from infotree.envs.benchmarks.repo.logs import ERROR, FAILED, PASSED, SKIPPED, XFAIL, outcomes_of
from infotree.envs.benchmarks.repo.rows import Row
from infotree.envs.task_env import UnusableTaskError
from infotree.executors import waiting


@dataclass(frozen=True)
class Standard:
    """What a run that is known to be honest showed of a task's tests.

    Attributes:
        excused: The tests that it skipped or expected to fail, each with that outcome. SWE-bench accepts these outcomes
            from any test, but code under test can bring them about with one call.
        trusts_status: Whether the command fails only when a test does. A threshold for coverage can fail it too.
    """

    excused: frozenset[tuple[str, str]]
    trusts_status: bool


def standard_of(row: Row, run: TestRun) -> Standard:
    allowed = {name: {XFAIL, SKIPPED} for name in row.pass_to_pass} | {name: {XFAIL} for name in row.fail_to_pass}
    found = outcomes_of(allowed, run.outcomes)
    excused = frozenset((name, outcome) for name in allowed for outcome in found[name] & allowed[name])
    return Standard(excused, not _fails_silently(run))


def is_resolved(row: Row, run: TestRun, standard: Standard) -> bool:
    """Return whether every listed test passed. One that the log does not mention has not."""
    if run.status in ("timeout", "crash") or (standard.trusts_status and _fails_silently(run)):
        return False
    return not _not_passing(row.fail_to_pass + row.pass_to_pass, run, standard)


def try_task(row: Row, reference: TestRun | None, run_unchanged: Callable[[], TestRun]) -> Standard:
    """Raise `UnusableTaskError` unless the reference fix wins and no change loses.

    Without a reference, the unchanged repository must show that the listed tests exist and can run.
    """
    if reference is not None:
        if not is_resolved(row, reference, standard := standard_of(row, reference)):
            missing = _not_passing(row.fail_to_pass + row.pass_to_pass, reference, standard)
            raise _unusable(row, "its reference patch loses", missing, reference)
        unchanged = run_unchanged()
    else:
        seen = standard_of(row, unchanged := run_unchanged())
        standard = Standard(frozenset(each for each in seen.excused if each[0] in row.pass_to_pass), seen.trusts_status)
        # The bug itself may hang the tests, or keep a file of them from being imported.
        broken = {name for name, outcome in unchanged.outcomes.items() if outcome == ERROR}
        found = outcomes_of(row.fail_to_pass, unchanged.outcomes)
        absent = [name for name in row.fail_to_pass if found[name] <= {SKIPPED}]
        missing = absent + _not_passing(row.pass_to_pass, unchanged, standard)
        missing = [name for name in missing if name.partition("::")[0] not in broken]
        if missing and unchanged.status != "timeout":
            raise _unusable(row, "its tests do not run as listed", missing, unchanged)
    if is_resolved(row, unchanged, standard):
        raise UnusableTaskError(row.id, "its tests pass with no change.")
    return standard


class Trials:
    """The result of each task's trial, which is made once however many threads ask for it."""

    def __init__(self) -> None:
        self._results: dict[str, Standard | str] = {}  # a string is the reason to skip the task
        self._locks: dict[str, waiting.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Trials, (), {"_results": dict(self._results)}

    def result(self, task_id: str, trial: Callable[[], Standard]) -> Standard:
        with self._locks.setdefault(task_id, waiting.Lock()):
            if task_id not in self._results:
                try:
                    self._results[task_id] = trial()
                except UnusableTaskError as error:
                    self._results[task_id] = error.reason
        if isinstance(result := self._results[task_id], str):
            raise UnusableTaskError(task_id, result)
        return result


def _not_passing(names: tuple[str, ...], run: TestRun, standard: Standard) -> list[str]:
    return [
        name
        for name, found in outcomes_of(names, run.outcomes).items()
        if not found or any(outcome != PASSED and (name, outcome) not in standard.excused for outcome in found)
    ]


def _fails_silently(run: TestRun) -> bool:
    """Return whether the command failed though its log shows no failure, as when code under test printed the log."""
    return run.status == "error" and not {FAILED, ERROR}.intersection(run.outcomes.values())


def _unusable(row: Row, problem: str, missing: list[str], run: TestRun) -> UnusableTaskError:
    if run.status == "timeout":
        return UnusableTaskError(row.id, f"{problem}, as the tests do not finish within test_timeout.")
    names = ", ".join(missing[:3]) + f" and {len(missing) - 3} more" * (len(missing) > 3)
    cause = f"{names} did not pass" if missing else "the tests crashed"
    return UnusableTaskError(row.id, f"{problem}: {cause}. The log ends:\n{run.tail}")
