"""`InfoTree/GAIA-v0`: questions for a general assistant, with the web, attached files and Python."""

import json
import logging
import mimetypes
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from infotree.envs import pictures
from infotree.envs.benchmarks.gaia import files
from infotree.envs.benchmarks.questions import QuestionEnv, cell_of, groups_of, key_of, leave_out, with_rows
from infotree.envs.calls import parse_calls
from infotree.envs.graders.gaia import is_correct
from infotree.envs.graders.replies import final_answer
from infotree.envs.task_env import Task, UnusableTaskError
from infotree.envs.tasks.columns import answer_text
from infotree.envs.tasks.tables import Table, read_tables
from infotree.envs.timeouts import DefaultTimeout
from infotree.envs.tools import PythonTool
from infotree.envs.web import BrowseTool, ReadFileTool, SearchTool

logger = logging.getLogger(__name__)

_PLACEHOLDER = "0-0-0-0-0"  # the id of a dummy row, which is not a question
_HIDDEN = "?"  # every answer of the test split


class GAIAEnv(SearchTool, BrowseTool, ReadFileTool, PythonTool, QuestionEnv):
    """The GAIA questions for general assistants (Mialon et al.), scored as on the benchmark's leaderboard.

    `split` is "validation" or "test". The test answers are hidden, so it gives a leaderboard file and no rewards.

    The prompt names the attachment, whose path is in `task.metadata["file_path"]`. Loading fails if one is missing, is
    outside its folder, or is the table of answers. The placeholder row `0-0-0-0-0` is skipped. A number that cannot be
    parsed is wrong, although the leaderboard's code would match it with a gold answer of infinity.

    Args:
        data: A copy of the hub's repository, a split's folder or its table, or rows of your own in any form.
        level: One or several of 1, 2 and 3.
        config: The hub's way to name a level, from "2023_level1" to "2023_level3", or "2023_all".
        attachments: The folder of the attached files, if they are not beside the table.
        text_only: Leave out the questions that have an image, audio or video attached.
    """

    _usual_split = "validation"
    _usual_options: ClassVar[Mapping[str, Any]] = {"max_tool_calls": 30, "tool_timeout": DefaultTimeout(30)}
    _usual_instruction = (
        "Use the tools as you need. When you are done, reply without a tool call, and end with the line\n"
        "FINAL ANSWER: your answer\n"
        "The answer is compared exactly, so give only a number, as few words as possible, or a comma-separated list of "
        "those. Unless the question says otherwise, write numbers in digits with no thousands separators or units, and "
        "words with no articles or abbreviations."
    )

    def __init__(
        self,
        data: Any = None,
        *,
        level: int | str | Iterable[int | str] | None = None,
        config: str | None = None,
        attachments: str | os.PathLike[str] | None = None,
        text_only: bool = False,
        **options: Any,
    ) -> None:
        if named := re.fullmatch(r"2023_(?:all|level([123]))", config or ""):
            if named[1] and level is not None:
                raise ValueError("Give either level= or a config= that names a level, not both.")
            level, config = named[1] or level, None
        several = level if isinstance(level, Iterable) and not isinstance(level, str) else [level]
        self._levels = None if level is None else {_level(each) for each in several}
        if self._levels is not None and not (self._levels and self._levels <= {1, 2, 3}):
            raise ValueError(f"level must be one or several of 1, 2 and 3, not {level!r}.")
        if not isinstance(text_only, bool):
            raise ValueError(f"text_only must be True or False, not {text_only!r}.")
        self._folder = None if attachments is None else Path(attachments).expanduser().absolute()
        self._tables: list[Path] = []
        self._text_only = text_only
        super().__init__(data, config=config, **options)

    def setup(self, task: Task) -> None:
        super().setup(task)
        if name := task.metadata["file_name"]:
            try:
                self.sandbox.write_file(name, Path(task.metadata["file_path"]).read_bytes())
            except OSError as error:
                raise UnusableTaskError(task.id, f"its attachment could not be put in the sandbox: {error}") from error

    def grade(self, task: Task, answer: str) -> bool:
        if task.answer is None:
            raise ValueError("The answers of this split are hidden. Use write_submission().")
        given = final_answer(answer)
        return bool(given) and is_correct(task.answer, given)

    def submission(self, task: Task, answer: str) -> dict[str, Any]:
        """Return the leaderboard's row for a final turn. A turn that still calls a tool has no answer."""
        given = "" if parse_calls(answer, self._tools) else final_answer(answer)
        return {"task_id": task.id, "model_answer": given, "reasoning_trace": answer}

    def write_submission(self, path: str | os.PathLike[str], final_turns: Mapping[str, str]) -> None:
        """Write the leaderboard's JSON Lines file from each task id's final turn. Other tasks get an empty answer."""
        if unknown := final_turns.keys() - {task.id for task in self.tasks}:
            raise ValueError(f"No task has the id {next(iter(unknown))!r}. The keys are the values of info['task_id'].")
        if missing := len(self.tasks) - len(final_turns):
            logger.warning("%d of %d tasks have no final turn, and get an empty answer.", missing, len(self.tasks))
        rows = [self.submission(task, final_turns.get(task.id, "")) for task in self.tasks]
        Path(path).expanduser().write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")

    def _read(self) -> list[Table]:
        tables = [with_rows(table, _unless_placeholder) for table in self._read_source()]
        if not any(table.rows for table in tables):
            raise ValueError(f"{tables[0].source}: there is only the placeholder row.")
        if self._columns["answer"] or not all(_is_hidden(row) for table in tables for _, row in table.rows):
            return tables
        self.has_rewards = False
        return [with_rows(table, lambda row: {**row, str(key_of(row, "final_answer")): _HIDDEN}) for table in tables]

    def _read_source(self) -> list[Table]:
        data, split = self.data, self._split
        if data is None or (isinstance(data, str) and data == files.HUB_ID and not Path(data).exists()):
            if self._config is not None:
                raise ValueError(f"GAIA has no config {self._config!r}. Leave it out, or pass level=.")
            data = files.download(split or self._usual_split)
        if not isinstance(data, str | os.PathLike) or data == "":
            return read_tables(data, split, self._config, self._usual_split)
        if (path := Path(data).expanduser()).is_dir() and (own := files.find_table(path, split, self._usual_split)):
            data, split = own, None
        tables = read_tables(data, split, self._config, self._usual_split)
        self._tables = [file for table in tables if (file := Path(table.source).absolute()).is_file()]
        if self._folder is None and len({file.parent for file in self._tables}) == 1:
            self._folder = self._tables[0].parent
        return tables

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        metadata = groups_of(cells) | {"file_name": str(cell_of(cells, "file_name") or ""), "file_path": ""}
        if "level" in metadata:
            metadata["level"] = _level(metadata["level"])
        if self._levels and metadata.get("level") not in (1, 2, 3):
            raise ValueError(f"level= needs a 'Level' of 1, 2 or 3 in each row, not {metadata.get('level')!r}.")
        note = ""
        if (name := metadata["file_name"]) and self._is_of_level(metadata) and not self._is_skipped_media(name):
            if self._folder is None:
                raise ValueError(f"it has the attachment {name!r}. Pass attachments= with the folder that holds it.")
            metadata["file_path"] = str(files.find_attachment(self._folder, name, self._tables))
            note = f"The attached file is in your working folder, for read_file or python: {name}"
        images = [metadata["file_path"]] if note and name.lower().endswith(pictures.SUFFIXES) else []
        gold = answer_text(answer) if self.has_rewards else None
        return Task(task_id, self._prompt(question, note), gold, metadata, tuple(images))

    def _select(self, tasks: Sequence[Task]) -> Sequence[Task]:
        tasks = [task for task in tasks if self._is_of_level(task.metadata)]
        return leave_out(tasks, lambda task: self._is_skipped_media(task.metadata["file_name"]), "are not text only")

    def _is_of_level(self, metadata: Mapping[str, Any]) -> bool:
        return self._levels is None or metadata["level"] in self._levels

    def _is_skipped_media(self, name: str) -> bool:
        return self._text_only and (mimetypes.guess_type(name)[0] or "").startswith(("image/", "audio/", "video/"))


def _level(cell: Any) -> int | str:
    """Return a level as an int where possible. The Parquet files store levels as text, and JSON Lines as numbers."""
    text = str(cell).strip()
    return int(float(text)) if re.fullmatch(r"[0-9](?:\.0+)?", text) else text


def _unless_placeholder(row: Mapping[str, Any]) -> Mapping[str, Any] | None:
    return None if cell_of(row, "task_id") == _PLACEHOLDER else row


def _is_hidden(row: Mapping[str, Any]) -> bool:
    return bool(key_of(row, "final_answer")) and cell_of(row, "final_answer") in (_HIDDEN, None)
