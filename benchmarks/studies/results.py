"""The file of results: one run or other measurement on each line."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from infotree import storage

Result = dict[str, Any]


def read(path: Path) -> list[Result]:
    return [json.loads(text) for _, text in storage.json_lines(path)] if path.exists() else []


def answers(result: Result, job: dict[str, Any]) -> bool:
    """A result repeats the fields of its job."""
    return job.items() <= result.items()


def found(jobs: Sequence[dict[str, Any]], done: Sequence[Result]) -> list[Result]:
    return [run for run in done if any(answers(run, job) for job in jobs)]


def all_of(jobs: Sequence[dict[str, Any]], done: Sequence[Result]) -> list[Result]:
    """Return the result of each job, in their order, or raise if one is missing."""
    runs = [run for job in jobs for run in found([job], done)[:1]]
    if len(runs) < len(jobs):
        raise LookupError(f"Runs of {jobs[0]['method']} on {jobs[0]['env']} are missing. See: benchmarks/study.py -h")
    return runs


def once(path: Path, job: dict[str, Any], measure: Callable[[], Result]) -> Result:
    """The job's stored result. If there is none, it is measured and stored."""
    if (result := next((each for each in read(path) if answers(each, job)), None)) is None:
        append(path, result := job | measure())
    return result


def append(path: Path, result: Result) -> None:
    storage.append_line(path, json.dumps(result, separators=(",", ":")).encode() + b"\n")
