"""`InfoTree/SearchQA-v0`: any set of questions with short answers, such as HotpotQA or MuSiQue, with a search tool."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from infotree.envs.benchmarks.questions import QuestionEnv, cell_of, groups_of, leave_out
from infotree.envs.graders.overlap import exact_match, token_f1
from infotree.envs.graders.replies import final_answer
from infotree.envs.task_env import Task
from infotree.envs.tasks.columns import answer_text, saved_list
from infotree.envs.web import SearchTool

_PUBLISHED = {"supporting_facts", "question_decomposition"}  # columns that mark HotpotQA and MuSiQue


class SearchQAEnv(SearchTool, QuestionEnv):
    """Any set of questions, answered with a search tool.

    An answer wins by exact match with the correct answer or an alias. The last step's `info` also has `f1`.

    The answer is read as in GAIA, and compared without case, punctuation or articles, so `5.1` equals `51`. HotpotQA's
    and MuSiQue's files load unchanged, without the rows whose `answerable` is false. Give aliases as a list in
    `answer`, `answers`, `golden_answers` or `answer_aliases`. The tool searches the web or your `corpus`, and not the
    paragraphs that come with the rows.
    """

    _official = ("hotpotqa/hotpot_qa", "distractor")
    _usual_split = "validation"
    _own_columns: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "id": ("id", "_id"),
        "answer": ("answer", "golden_answers", "answers"),
    }
    _usual_instruction = (
        "Search as you need. When you are done, reply without a tool call, and end with the line\n"
        "FINAL ANSWER: your answer, in as few words as possible"
    )

    def grade(self, task: Task, answer: str) -> bool:
        golds, given = (task.answer, *task.metadata["aliases"]), final_answer(answer)
        self._scores = {"f1": token_f1(golds, given)}
        return exact_match(golds, given)

    def _unanswered_scores(self) -> dict[str, Any]:
        return {"f1": 0.0}

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        if not (golds := _answers(answer)):
            raise ValueError("the list of answers is empty.")
        golds += _answers(cell_of(cells, "answer_aliases") or cell_of(cells, "aliases"))
        # In these sets an answer such as "?" is intended, and is not a missing value.
        published = not _PUBLISHED.isdisjoint(cells)
        gold, *aliases = (each.strip() if published and isinstance(each, str) else answer_text(each) for each in golds)
        answerable = str(cell_of(cells, "answerable")).lower() not in ("false", "0")
        metadata = groups_of(cells) | {"aliases": tuple(aliases), "answerable": answerable}
        if hops := re.match(r"\dhop", task_id):
            metadata.setdefault("type", hops[0])
        return Task(task_id, self._prompt(question), gold, metadata)

    def _select(self, tasks: Sequence[Task]) -> Sequence[Task]:
        return leave_out(tasks, lambda task: not task.metadata["answerable"], "are marked as not answerable")


def _answers(cell: Any) -> list[Any]:
    """Return the answers in a cell: a single answer, a list, a list saved as text, or SQuAD's or Search-R1's object."""
    if isinstance(cell, Mapping):
        cell = cell.get("text", cell.get("target", cell))
    cell = saved_list(cell)
    items = cell if isinstance(cell, list | tuple) else [cell]
    return [item for item in items if item is not None and str(item).strip()]
