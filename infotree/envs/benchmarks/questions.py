"""What the question benchmarks share: loading rows, seeded subsets, and a judge."""

import dataclasses
import functools
import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

from infotree.envs.base import ToolEnv
from infotree.envs.graders.judge import Judge
from infotree.envs.graders.judged import check_judge, is_same_answer
from infotree.envs.graders.replies import stated_confidence
from infotree.envs.task_env import GROUPINGS, Task, text_of
from infotree.envs.tasks.columns import make_tasks
from infotree.envs.tasks.files.cells import plain_name
from infotree.envs.tasks.sharing import shared
from infotree.envs.tasks.tables import Table, read_tables

logger = logging.getLogger(__name__)

_plain = functools.lru_cache(maxsize=1024)(plain_name)  # the same few names come in every row


class QuestionEnv(ToolEnv):
    """Questions that are read from rows, and answered in the last turn.

    Args:
        data: A hub id, a file, a folder, a `datasets.Dataset` or a list of dicts.
        split: The split of a hub data set or folder.
        config: The configuration of a hub data set or folder.
        prompt_column: The column of the question, if it has none of the usual names.
        answer_column: Likewise for the answer. A dot leads into a nested object.
        id_column: Likewise for the id. Without one, tasks are numbered from 0.
        instruction: What follows each question in the prompt, in place of the benchmark's own.
        subset: Keep only this many tasks. With one seed, a smaller subset is part of every larger one.
        subset_seed: The seed that picks the subset.
    """

    _usual_instruction: ClassVar[str]
    _usual_split: ClassVar[str] = "test"
    _usual_options: ClassVar[Mapping[str, Any]] = {}
    _own_columns: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # column names to try before the usual names
    _official: ClassVar[tuple[str, str | None]]  # the hub id and config

    def __init__(
        self,
        data: Any = None,
        *,
        split: str | None = None,
        config: str | None = None,
        prompt_column: str | None = None,
        answer_column: str | None = None,
        id_column: str | None = None,
        instruction: str | None = None,
        subset: int | None = None,
        subset_seed: int = 0,
        **options: Any,
    ) -> None:
        if subset is not None and (type(subset) is not int or subset < 1):
            raise ValueError(f"subset must be a number of tasks, 1 or more, not {subset!r}.")
        if type(subset_seed) is not int:
            raise ValueError(f"subset_seed must be a whole number, not {subset_seed!r}.")
        self._split, self._config, self._subset, self._subset_seed = split, config, subset, subset_seed
        self._columns = {"prompt": prompt_column, "answer": answer_column, "id": id_column}
        self._instruction = self._usual_instruction if instruction is None else instruction
        self._scores: dict[str, Any] = {}  # `grade` fills it, for the last step's info
        super().__init__(data, **{**self._usual_options, **options})

    @shared
    def load_tasks(self) -> Sequence[Task]:
        tables = self._read()
        columns = dict(self._columns)
        for role, names in self._own_columns.items():
            present = (name for name in names if all(key_of(table.rows[0][1], name) for table in tables))
            columns[role] = columns[role] or next(present, None)
        tasks = self._select(make_tasks(tables, columns, self._make_task))
        return tasks if self._subset is None else _seeded_subset(tasks, self._subset, self._subset_seed)

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self._scores = {}
        observation, reward, terminated, truncated, info = super().step(action)
        if truncated:
            self._scores = self._unanswered_scores()
        return observation, reward, terminated, truncated, info | self._scores

    def _read(self) -> list[Table]:
        if self.data is not None:
            return read_tables(self.data, self._split, self._config, self._usual_split)
        name, config = self._official
        return read_tables(name, self._split or self._usual_split, self._config or config, self._usual_split)

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        raise NotImplementedError

    def _select(self, tasks: Sequence[Task]) -> Sequence[Task]:
        """Return the tasks to keep. This runs after they are numbered, so that an id does not depend on the options."""
        return tasks

    def _unanswered_scores(self) -> dict[str, Any]:
        return {}

    def _prompt(self, *parts: str) -> str:
        return "\n\n".join(filter(None, (*parts, self._instruction)))

    def _question(self, task: Task) -> str:
        return text_of(task).removesuffix(self._instruction).strip()


class JudgedEnv(QuestionEnv):
    """Questions whose answers a model compares with the gold ones.

    A request is tried up to four times, at temperature 0 if the judge allows it. Errors quote neither the server nor
    the judge, since either could repeat a key or a confidential task. The graded reply is enclosed in markers with a
    hash of the texts, which it cannot contain, and a verdict counts only if it is the last line and has that hash. A
    reply can still persuade a weak judge.

    Args:
        judge_model: The judge's name at its endpoint. The default is in INFOTREE_JUDGE_MODEL.
        judge_base_url: An OpenAI-compatible endpoint. The default is in INFOTREE_JUDGE_BASE_URL, or else OpenAI's.
    """

    _usual_instruction = (
        "When you are done, reply without a tool call, in this form:\n"
        "Explanation: how you found the answer\nAnswer: the answer alone\nConfidence: from 0% to 100%"
    )

    def __init__(
        self, data: Any = None, *, judge_model: str | None = None, judge_base_url: str | None = None, **options: Any
    ) -> None:
        self._judge = Judge(judge_model, judge_base_url)
        super().__init__(data, **options)

    def grade(self, task: Task, answer: str) -> bool:
        self._scores = {"confidence": stated_confidence(answer)}
        return is_same_answer(self._judge, self._question(task), task.answer, answer)

    def check_ready(self) -> None:
        check_judge(self._judge)
        super().check_ready()

    def _unanswered_scores(self) -> dict[str, Any]:
        return {"confidence": None}


def key_of(row: Mapping[str, Any], name: str) -> str | None:
    """Return the row's key for a column, or None. `name` is in lower case with underscores."""
    return name if name in row else next((key for key in row if _plain(key) == name), None)


def cell_of(row: Mapping[str, Any], name: str) -> Any:
    """Return the row's cell in the column with this normalized name, or None if it is missing or blank."""
    key = key_of(row, name)
    cell = None if key is None else row[key]
    return (cell.strip() or None) if isinstance(cell, str) else None if cell != cell else cell  # NaN is blank too


def groups_of(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return the cells that results are grouped by. Other cells stay out of a task: they may reveal the answer."""
    return {
        name: cell for key in row if (name := _plain(key)) in GROUPINGS and (cell := cell_of(row, name)) is not None
    }


def with_rows(table: Table, change: Callable[[Mapping[str, Any]], Mapping[str, Any] | None]) -> Table:
    """Return a copy of the table with `change` applied to each row, dropping the rows for which it returns None."""
    rows = [(place, changed) for place, row in table.rows if (changed := change(row)) is not None]
    return dataclasses.replace(table, rows=rows)


def leave_out(tasks: Sequence[Task], unwanted: Callable[[Task], Any], reason: str) -> list[Task]:
    """Return the tasks that are not `unwanted`, and warn of how many were dropped."""
    kept = [task for task in tasks if not unwanted(task)]
    if len(kept) < len(tasks):
        logger.warning("%d of %d questions %s, and are left out.", len(tasks) - len(kept), len(tasks), reason)
    return kept


def gated_remedy(name: str) -> str:
    return (
        f"{name} is gated. Accept its terms at https://huggingface.co/datasets/{name}, then run `hf auth login` or "
        "set HF_TOKEN to a token of that account that may read gated repositories. Or pass a copy of it as data=."
    )


def _seeded_subset(tasks: Sequence[Task], size: int, seed: int) -> list[Task]:
    if size > len(tasks):
        raise ValueError(f"subset={size} is more than the {len(tasks)} tasks that there are.")
    # A hash, unlike a random generator, picks the same ids under every version of every library.
    ranked = sorted(range(len(tasks)), key=lambda i: hashlib.sha256(f"{seed} {tasks[i].id!a}".encode()).digest())
    return [tasks[i] for i in sorted(ranked[:size])]
