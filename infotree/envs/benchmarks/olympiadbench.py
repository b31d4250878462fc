"""`InfoTree/OlympiadBench-v0`."""

import dataclasses
import re
from fractions import Fraction
from typing import Any

from infotree.envs.benchmarks.math import MathEnv
from infotree.envs.graders.math import is_correct
from infotree.envs.task_env import Task
from infotree.envs.tasks.files.cells import plain_name

_MISPRINTS = {"$t(0,4]$": "$(0,4]$"}


class OlympiadBenchEnv(MathEnv):
    """The open-ended, text-only maths problems in English of OlympiadBench."""

    _usual_split = "test"
    _official = ("Hothan/OlympiadBench", "OE_TO_maths_en_COMP", "train")

    def grade(self, task: Task, answer: str) -> bool:
        if task.answer in _MISPRINTS and is_correct(_MISPRINTS[task.answer], answer):
            return True
        return is_correct(task.answer, answer, task.metadata["tolerances"])

    def _make_task(self, task_id: str, problem: str, answer: Any, metadata: dict[str, Any]) -> Task:
        metadata = {plain_name(name): cell for name, cell in metadata.items()}
        several = str(metadata.get("is_multiple_answer")).lower() == "true"
        if context := metadata.get("context"):
            problem = f"{context}\n\n{problem}"
        if several:
            problem += "\n\nIf there are several answers, give them all, separated by commas."
        if metadata.get("unit"):
            problem += "\n\nLeave the unit out of the answer."
        task = super()._make_task(task_id, problem, answer, metadata | {"tolerances": _tolerances(metadata)})
        # Add a space, so that the two answers 100,200 are not read as one number.
        return dataclasses.replace(task, answer=re.sub(r",(?=\d)", ", ", task.answer)) if several else task


def _tolerances(row: dict[str, Any]) -> tuple[str, ...]:
    if not row.get("error") or row.get("answer_type") == "Tuple":
        return ()
    limits = tuple(limit.strip() or "0" for limit in str(row["error"]).split(","))
    try:
        if min(map(Fraction, limits)) >= 0:
            return limits
    except ValueError:
        pass
    raise ValueError(f"'error' must be a number, or one for each answer, not {row['error']!r}.")
