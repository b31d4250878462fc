"""`InfoTree/USAMO-v0`: olympiad proofs, which a judge marks against a rubric."""

import json
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from infotree.envs.benchmarks.questions import JudgedEnv, cell_of, groups_of
from infotree.envs.graders.judged import Rubric, proof_points
from infotree.envs.task_env import Task
from infotree.envs.tools import PythonTool

_USUAL_POINTS = 7


class USAMOEnv(PythonTool, JudgedEnv):
    """The USAMO 2025 proofs, judged by MathArena's rubrics. The last step's `info` has `points` and `max_points`.

    The judge awards whole points for each item, with the sample solution as a guide. The column `grading_scheme` or
    `rubric` is a list of items with `title`, `points` and `desc`, or a text that is worth the row's `points` (7).

    Args:
        min_points: The points that win. Without it, only full marks do.
    """

    _official = ("MathArena/usamo_2025", None)
    _usual_split = "train"
    _own_columns: ClassVar[Mapping[str, tuple[str, ...]]] = {"answer": ("grading_scheme", "rubric")}
    _usual_instruction = (
        "Write a complete and rigorous proof. You may explore with the python tool, but only your last reply, the one "
        "without a tool call, is marked, so it must hold the whole proof."
    )

    def __init__(self, data: Any = None, *, min_points: int | None = None, **options: Any) -> None:
        if min_points is not None and (type(min_points) is not int or min_points < 1):
            raise ValueError(f"min_points must be a whole number of 1 or more, not {min_points!r}.")
        self._min_points = min_points
        super().__init__(data, **options)

    def grade(self, task: Task, answer: str) -> bool:
        points = proof_points(self._judge, self._question(task), task.answer, answer)
        self._scores = {"points": points, "max_points": task.answer.points}
        return points >= (self._min_points or task.answer.points)

    def _unanswered_scores(self) -> dict[str, Any]:
        return {"points": 0, "max_points": self.task.answer.points}

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        total = None if (cell := cell_of(cells, "points")) is None else _points(cell)
        sample = cell_of(cells, "sample_solution") or cell_of(cells, "solution") or ""
        rubric = Rubric(_items(answer, total or _USUAL_POINTS), str(sample))
        if total not in (None, rubric.points):
            raise ValueError(f"the rubric's items add up to {rubric.points} points, but 'points' is {total}.")
        if (self._min_points or 0) > rubric.points:
            raise ValueError(f"min_points={self._min_points} is more than the problem's {rubric.points} points.")
        return Task(task_id, self._prompt(question), rubric, groups_of(cells))


def _items(cell: Any, total: int) -> tuple[tuple[int, str], ...]:
    """Parse a rubric into (points, text) items. The cell is a list, that list as JSON, or a text that is one item."""
    if isinstance(cell, str):
        if not re.match(r"\s*\[\s*[{\]]", cell):
            return ((total, f"A complete proof, by this guide: {cell.strip()}"),)
        try:
            cell = json.loads(cell)
        except ValueError as error:
            raise ValueError(f"the rubric is not valid JSON: {error}.") from None
    if not (isinstance(cell, list) and cell and all(isinstance(item, Mapping) for item in cell)):
        raise ValueError("the rubric must be a text, or a list of items with 'title', 'points' and 'desc'.")
    texts = [": ".join(str(item[key]) for key in ("title", "desc", "description") if item.get(key)) for item in cell]
    if not all(texts):
        raise ValueError("each item of the rubric needs a 'title' or a 'desc'.")
    return tuple((_points(item.get("points")), text) for item, text in zip(cell, texts, strict=True))


def _points(cell: Any) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,2}(?:\.0+)?", str(cell).strip()):
        raise ValueError(f"points must be a whole number from 1 to 999, not {cell!r:.40}.")
    return int(float(cell))
