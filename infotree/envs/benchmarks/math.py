"""`InfoTree/Math-v0`: any set of maths problems, with a Python tool."""

import re
from collections.abc import Sequence
from typing import Any, ClassVar

from infotree.envs import optional
from infotree.envs.base import ToolEnv
from infotree.envs.graders.math import boxes, is_correct, is_readable
from infotree.envs.task_env import Task
from infotree.envs.tasks.columns import answer_text, make_tasks, saved_list
from infotree.envs.tasks.sharing import shared
from infotree.envs.tasks.tables import Table, read_tables
from infotree.envs.tools import PythonTool

# The instructions that DAPO-Math and verl's GSM8K add to a problem. They would contradict our own.
_OTHER_INSTRUCTIONS = re.compile(
    r"Solve the following math problem step by step\. The last line of your response should be of the form Answer: "
    r"\$Answer \(without quotes\) where \$Answer is the answer to the problem\."
    r'|Remember to put your answer on its own line after "Answer:"\.'
    r"|Let's think step by step and output the final answer (?:after \"####\"|within \\boxed\{\})\."
)


class MathEnv(PythonTool, ToolEnv):
    """Maths problems with one final answer each.

    Args:
        data: A hub id, a file, a folder, a `datasets.Dataset` or a list of dicts.
        split: The split of a hub data set or folder.
        config: The configuration of a hub data set or folder, such as "main" for GSM8K.
        prompt_column: The column of the problem, if it has none of the usual names.
        answer_column: Likewise for the answer. A dot leads into a nested object.
        id_column: Likewise for the id. Without one, tasks are numbered from 0.
        instruction: What follows each problem in the prompt.
    """

    _usual_split: ClassVar[str] = "train"
    _official: ClassVar[tuple[str, str | None, str] | None] = None  # the hub id, config and split of a benchmark

    def __init__(
        self,
        data: Any = None,
        *,
        split: str | None = None,
        config: str | None = None,
        prompt_column: str | None = None,
        answer_column: str | None = None,
        id_column: str | None = None,
        instruction: str = r"Reason step by step, and put your final answer, and nothing else, in \boxed{}.",
        **options: Any,
    ) -> None:
        self._split, self._config, self._instruction = split, config, instruction
        self._columns = {"prompt": prompt_column, "answer": answer_column, "id": id_column}
        super().__init__(data, **options)

    @shared
    def load_tasks(self) -> Sequence[Task]:
        return make_tasks(self._read(), self._columns, self._make_task)

    def grade(self, task: Task, answer: str) -> bool:
        return is_correct(task.answer, answer)

    def unreadable_tasks(self) -> list[Task]:
        """Return the tasks whose gold answer is compared as text. It parses every answer, so loading skips it."""
        return [task for task in self.tasks if not is_readable(task.answer)]

    def _read(self) -> list[Table]:
        if self.data is not None:
            return read_tables(self.data, self._split, self._config, self._usual_split)
        if self._official is None:
            raise ValueError(
                "This environment needs data=: a hub id, a file, a folder, a Dataset or a list of dicts. Give it as "
                "gymnasium.make(id, data=...), or with --data."
            )
        name, config, split = self._official
        return read_tables(name, self._split or split, self._config or config, split)

    def _make_task(self, task_id: str, problem: str, answer: Any, metadata: dict[str, Any]) -> Task:
        prompt = f"{_OTHER_INSTRUCTIONS.sub('', problem).strip()}\n\n{self._instruction}".strip()
        return Task(task_id, prompt, _gold(answer_text(_without_list(answer))), metadata)


def _without_list(cell: Any) -> Any:
    """Return the one answer of a list that was saved as text. Any other list may be the answer itself, so it stays."""
    try:
        listed = saved_list(cell)
    except ValueError:
        listed = []
    if listed is cell or len(listed) == 1:
        return listed
    optional.warn_once(
        'Some answers are lists in quotes, such as ["1", "2"]. A reply must give the whole list. If they are '
        "alternatives, keep one of each."
    )
    return cell


def _gold(text: str) -> str:
    """Return the final answer of a cell, which may hold a whole worked solution."""
    if "####" in text:
        text = text.rpartition("####")[2].strip()
    found = boxes(text)
    if found is None or not text or (not found and r"\boxed" in text):
        raise ValueError(r"the answer's #### or \boxed{} is empty, unclosed or without braces.")
    if len(set(found)) > 1:
        raise ValueError("the answer has several different boxes. Keep only the final answer in that column.")
    # "0,5" is a decimal in many locales, and a list of two numbers in others.
    if re.fullmatch(r"-?0,\d+", text):
        raise ValueError(f"the answer {text!r} may be a decimal or a list. Use a point, or a space after the comma.")
    if re.fullmatch(r"\d\d?([/.-])\d\d?\1(?:19|20)\d\d(?: 0?0:00(?::00)?)?|\d{4}-\d\d-\d\d 00:00:00", text):
        raise ValueError(f"the answer {text!r} looks like a fraction that a spreadsheet turned into a date.")
    return found[0] if found else text
