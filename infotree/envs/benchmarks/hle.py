"""`InfoTree/HLE-v0`: Humanity's Last Exam, with the web and Python."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from infotree.envs.benchmarks.questions import JudgedEnv, cell_of, gated_remedy, groups_of, leave_out
from infotree.envs.task_env import Task
from infotree.envs.tasks.columns import answer_text
from infotree.envs.tasks.tables import Table
from infotree.envs.timeouts import DefaultTimeout
from infotree.envs.tools import PythonTool
from infotree.envs.web import BrowseTool, SearchTool


class HLEEnv(SearchTool, BrowseTool, PythonTool, JudgedEnv):
    """Humanity's Last Exam (Phan et al.). A judge model compares each answer with the correct one.

    The last step's `info["confidence"]` is the stated confidence from 0 to 1, or None. `text_only` applies before any
    `subset`, and is needed to resume an evaluation that began without the questions that have an image.

    Args:
        text_only: Leave out the questions that have an image.
    """

    _official = ("cais/hle", None)
    _usual_options: ClassVar[Mapping[str, Any]] = {"max_tool_calls": 30, "tool_timeout": DefaultTimeout(30)}

    def __init__(self, data: Any = None, *, text_only: bool = False, **options: Any) -> None:
        if not isinstance(text_only, bool):
            raise ValueError(f"text_only must be True or False, not {text_only!r}.")
        self._text_only = text_only
        super().__init__(data, **options)

    def _read(self) -> list[Table]:
        try:
            return super()._read()
        except OSError as error:
            name = self._official[0]
            if self.data is None or (isinstance(self.data, str) and self.data == name):
                raise FileNotFoundError(f"{error}\n{gated_remedy(name)}") from error
            raise

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        # In the published rows, an answer such as "NaN" is intended, and is not a spreadsheet's missing value.
        gold = answer.strip() if cell_of(cells, "canary") and isinstance(answer, str) else answer_text(answer)
        metadata = groups_of(cells) | {name: cell_of(cells, name) for name in ("answer_type", "raw_subject")}
        images = (image,) if (image := cell_of(cells, "image")) else ()
        return Task(task_id, self._prompt(question), gold, metadata | {"has_image": bool(images)}, images)

    def _select(self, tasks: Sequence[Task]) -> Sequence[Task]:
        return leave_out(tasks, lambda task: self._text_only and task.images, "have an image")
