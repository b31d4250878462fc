"""`ProgramEnv`: an episode is one run of the user's program, and a step answers one of its calls."""

import copy
import inspect
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium

from infotree.envs import optional
from infotree.envs.programs.calls import Answer, ModelCall
from infotree.envs.programs.run import Program, ProgramRun
from infotree.envs.rewards import is_verdict, reaches, read_grade
from infotree.envs.spaces import AnyText
from infotree.envs.task_env import Task, TaskEnv
from infotree.envs.tasks.columns import task_ids
from infotree.envs.tasks.files.cells import DoubtfulText
from infotree.envs.tasks.tables import read_tables
from infotree.errors import ProgramError

logger = logging.getLogger(__name__)

_Outcome = tuple[str, float, bool, bool, dict[str, Any]]


class ProgramEnv(TaskEnv):
    """Runs `function(task, endpoint)` for each episode. `info["call"]` is the call that waits for an answer.

    An action is an `Answer`. It names its call, so a replay checks each request against the record, whichever of
    several parallel ones arrives first. Two other actions answer nothing: a `ModelCall` is only checked in that way,
    and None shows the waiting call again.

    Args:
        function: The program. It returns what `ToolEnv.grade` may return.
        data: The tasks' rows: a list of dicts, a `Dataset`, or a file, folder or hub id.
        split: The split to read, if `data` has several.
    """

    shared_attributes: ClassVar[tuple[str, ...]] = ("program",)
    fork_by = "root"
    shared_luck = True  # the program's generators are its own
    _run: ProgramRun | None = None
    _waiting: tuple[ModelCall, str] | None = None  # the call to answer next, and its new text

    def __init__(self, function: Callable[..., Any], data: Any, split: str = "train") -> None:
        self.program = Program(_checked(function))
        self.observation_space, self.action_space = AnyText(), gymnasium.Space()
        self._game_name = self.program.name
        self._data_name = str(data) if isinstance(data, str | os.PathLike) else None  # for `infotree explain`
        rows = _rows(data, split)
        self.tasks = [Task(task_id, "", row) for task_id, row in zip(task_ids(rows), rows, strict=True)]

    def step(self, action: Answer | ModelCall | None) -> _Outcome:  # type: ignore[override]
        """Answer a call, and wait until the program makes another or returns."""
        self._open_step("")
        assert self._run is not None
        if isinstance(action, Answer):
            self._run.answer(_with_call_ids(action, len(self._run.answers)))
        elif action is not None:
            self._run.expect(action)
        if action is not None:
            self._waiting = self._run.next_call()
        if self._waiting is None:
            return self._graded(self._run.result)
        if len(self._run.answers) == optional.setting(self, "max_turns"):
            return "", optional.setting(self, "cutoff_reward"), False, True, self._info() | {"is_success": False}
        self._running = True
        return self._waiting[1], 0.0, False, False, self._info(self._waiting[0])

    def close(self) -> None:
        """Stop the program, if it is still running."""
        self._end_episode()

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        self._run = ProgramRun(self.program, copy.deepcopy(task.answer), optional.setting(self, "step_timeout"))
        self._waiting = self._run.next_call()
        if self._waiting is None:
            refusal = f" The endpoint refused its request: {self._run.refusal}" if self._run.refusal else ""
            advice = " Its client must use endpoint.base_url and endpoint.api_key."
            raise ProgramError(f"{self.program.name} returned without calling its endpoint.{refusal or advice}")
        return self._waiting[1], self._info(self._waiting[0])

    def _end_episode(self) -> None:
        run, self._run, self._running = self._run, None, False
        if run is not None:
            run.stop()

    def _graded(self, result: Any) -> _Outcome:
        assert self._run is not None
        self._run.check_result()
        try:
            reward, parts = read_grade(result, f"What {self.program.name} returns")
        except (TypeError, ValueError) as error:
            raise ProgramError(str(error)) from None
        has_won = bool(result) if is_verdict(result) else reaches(reward, optional.setting(self, "win_reward"))
        return "", reward, True, False, self._info() | {"is_success": has_won, "reward_parts": parts}

    def _info(self, call: ModelCall | None = None) -> dict[str, Any]:
        assert self._run is not None
        if call and call.overridden and not self.program.has_warned_of_settings:
            self.program.has_warned_of_settings = True
            logger.warning(
                "%s asks for %s. The run's own sampling settings are used in place of a request's.",
                *(self.program.name, ", ".join(call.overridden)),
            )
        calls = sum(len(answer.reply.calls) for answer in self._run.answers)
        return {"task_id": self.task.id, "tool_calls": calls} | ({"call": call} if call else {})


def _with_call_ids(answer: Answer, number: int) -> Answer:
    """Give tool calls ids that depend only on their place in the episode, since programs quote them in prompts."""
    calls = [call._replace(id=call.id or f"call_{number}_{place}") for place, call in enumerate(answer.reply.calls)]
    return replace(answer, reply=replace(answer.reply, calls=calls))


def _checked(function: Any) -> Callable[..., Any]:
    try:
        inspect.signature(function).bind({}, None)
    except (TypeError, ValueError):
        name = getattr(function, "__name__", function)
        raise TypeError(f"An agent program is a function of (task, endpoint), which {name!r:.80} is not.") from None
    return function


def _rows(data: Any, split: str) -> Sequence[dict[str, Any]]:
    if isinstance(data, str | os.PathLike | Mapping):
        rows = [row for table in read_tables(data, None, None, split) for _, row in table.rows]
        return [{name: _plain(cell) for name, cell in row.items()} for row in rows]
    if not hasattr(data, "__len__"):
        raise TypeError(
            f"An agent program's tasks are a list of dicts, a Dataset or a file, not {type(data).__name__}."
        )
    if not (rows := list(data)):
        raise ValueError("An agent program needs one task or more.")
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, Mapping):
            raise TypeError(f"Row {number} of an agent program's tasks must be a dict, not {row!r:.60}.")
    return list(map(dict, rows))


def _plain(cell: Any) -> Any:
    """Return a file's cell without the readers' own subclasses of `str` and `float`."""
    if isinstance(cell, DoubtfulText):
        optional.warn_once(f"A cell of the program's tasks may not be what was typed: {cell.doubt}")
    try:
        return json.loads(json.dumps(cell))
    except TypeError:
        return cell
