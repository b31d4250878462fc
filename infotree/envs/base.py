"""`ToolEnv`: episodes in which a model calls tools and then gives an answer that is graded."""

import difflib
import inspect
import json
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar

import gymnasium
import numpy as np

from infotree import executors
from infotree.envs.calls import Call, MalformedCall, parse_calls
from infotree.envs.schema import tools_of
from infotree.envs.spaces import AnyText
from infotree.errors import InfrastructureError, SandboxError
from infotree.executors.base import Executor, Sandbox

logger = logging.getLogger(__name__)

# The keys of a task's metadata that results are broken down by.
GROUPINGS = ("level", "subject", "category", "difficulty", "type", "subfield")


@dataclass(frozen=True)
class Task:
    """One problem. The model sees only `prompt`. Episodes share a task, so never change one."""

    id: str
    prompt: str
    answer: Any = None
    metadata: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not isinstance(self.prompt, str):
            raise TypeError(f"A task's id and prompt must be strings, not {self.id!r} and {self.prompt!r:.80}.")


class UnusableTaskError(InfrastructureError):
    """`setup` raises this for a task that cannot be set up, however often it is tried. The task is skipped."""

    def __init__(self, task_id: str, reason: str) -> None:
        super().__init__(task_id, reason)
        self.task_id, self.reason = task_id, reason

    def __str__(self) -> str:
        return f"Task {self.task_id} is skipped: {self.reason}"


class ToolEnv(gymnasium.Env[str, str]):
    """The base of every environment. Override `load_tasks`, `setup` and `grade`, and mark tools with `@tool`.

    Args:
        data: Where the tasks come from. `load_tasks` finds it in `self.data`.
        executor: Where sandboxes run: a name, or an `Executor`, which the environment never closes.
        image: The Docker image of the sandbox.
        max_tool_calls: Calls allowed in an episode. Asking for one more ends it with -1.
        tool_timeout: Seconds allowed for one call in the sandbox.
    """

    # Read-only attributes that forks share rather than copy. A subclass's names add to those of its bases.
    shared_attributes: ClassVar[tuple[str, ...]] = ("data", "tasks", "_tools")
    # Whether `sandbox` is a whole throwaway `Machine`, which only some executors have.
    needs_machine: ClassVar[bool] = False
    # False where the answers are hidden. Episodes then end with 0, ungraded, and `submission` gives their result.
    has_rewards: bool = True
    # Whether the tasks' texts must stay out of saved files and logs.
    confidential: bool = False

    def __init__(
        self,
        data: Any = None,
        *,
        executor: str | Executor = "auto",
        image: str | None = None,
        max_tool_calls: int = 5,
        tool_timeout: float = 10,
        render_mode: None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(_unknown_name(f"{type(self).__name__} has no option", next(iter(unknown)), self._options()))
        if not _is_a(max_tool_calls, Integral) or max_tool_calls < 0:
            raise ValueError(f"max_tool_calls must be a whole number of 0 or more, not {max_tool_calls!r}.")
        if not _is_a(tool_timeout, Real) or not 0 < tool_timeout < math.inf:
            raise ValueError(f"tool_timeout must be a positive number of seconds, not {tool_timeout!r}.")
        if render_mode is not None:
            raise ValueError(f"{type(self).__name__} does not render: leave render_mode out.")
        self.observation_space, self.action_space = AnyText(), AnyText()
        self.data = data
        self.executor = executors.get_executor(executor, image, machine=self.needs_machine)
        if self.needs_machine and type(self.executor).start_machine is Executor.start_machine:
            raise ValueError(f'{type(self).__name__} needs a whole machine. Use executor="docker" or executor="e2b".')
        self.max_tool_calls = int(max_tool_calls)
        self.tool_timeout = float(tool_timeout)
        cls: type = type(self)
        self._tools = tools_of(cls)
        if taken := [name for name in self._tools if hasattr(ToolEnv, name)]:
            raise TypeError(f"A tool cannot be called {taken[0]!r}: ToolEnv uses that name.")
        self._schemas = json.dumps([tool.schema for tool in self._tools.values()])
        self._sandbox: Sandbox | None = None
        self._task: Task | None = None
        self._running = False
        self._calls, self._cost = 0, 0.0
        tasks = self.load_tasks()
        self.tasks: Sequence[Task] = tasks if hasattr(tasks, "__getitem__") else list(tasks)
        if len(self.tasks) == 0:
            raise ValueError(f"{type(self).__name__} has no tasks.")

    def load_tasks(self) -> Sequence[Task]:
        """Return the tasks, once, when the environment is made. The sequence may build them on demand."""
        raise NotImplementedError(f"{type(self).__name__} must define load_tasks().")

    def setup(self, task: Task) -> None:
        """Prepare an episode. Draw random values from `self.np_random`."""

    def grade(self, task: Task, answer: str) -> bool:
        """Say whether the final turn solves the task. Raise if that cannot be told."""
        raise NotImplementedError(f"{type(self).__name__} must define grade().")

    def submission(self, task: Task, answer: str) -> dict[str, Any]:
        """The row of a leaderboard's file for this final turn. Define it where `has_rewards` can be False."""
        raise NotImplementedError(f"{type(self).__name__} has no leaderboard file.")

    def check_ready(self) -> None:
        """Raise, with the remedy, if something that episodes need does not work. Runs call it before a model loads."""

    @property
    def task(self) -> Task:
        """The task of the present episode."""
        if self._task is None:
            raise gymnasium.error.ResetNeeded("There is no task before the first reset().")
        return self._task

    @property
    def sandbox(self) -> Sandbox:
        """This episode's sandbox, started on first use."""
        if self._sandbox is None:
            try:
                self._sandbox = self.executor.start_machine() if self.needs_machine else self.executor.start()
            except InfrastructureError:
                raise
            except Exception as error:  # inside a tool, anything else would be blamed on the model
                raise SandboxError(f"The sandbox could not start: {error}") from error
        return self._sandbox

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """Start the task that `options` names by "index" or "task_id", or else one drawn by the seed.

        Raises:
            UnusableTaskError: The named task cannot be set up. A drawn one gives way to another, with a warning.
        """
        super().reset(seed=seed)
        unusable: set[str] = set()
        while True:
            task = self._choose(options or {})
            if not isinstance(task, Task):
                raise TypeError(f"load_tasks() must return Task objects, not {type(task).__name__}.")
            if task.id in unusable:
                continue
            self._end_episode()
            self._task, self._calls, self._cost = task, 0, 0.0
            try:
                self.setup(task)
            except UnusableTaskError as error:
                self._end_episode()
                unusable.add(task.id)
                if options or all(each.id in unusable for each in self.tasks):
                    raise
                logger.warning("%s", error)
            else:
                self._running = True
                return task.prompt, self._info()

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Take one assistant turn: run its calls, or grade it if it has none."""
        if not self._running:
            raise gymnasium.error.ResetNeeded("No episode is running: it ended, failed or never began. Call reset().")
        if not isinstance(action, str):
            raise TypeError(f"An action is one assistant turn as a str, not {type(action).__name__}.")
        self._running = False  # stays so if a tool or the grader raises, since the turn is then half done
        calls = parse_calls(action)
        if not calls:
            if not self.has_rewards:
                return self._outcome([], [], 0.0, terminated=True)
            solved = self.grade(self.task, action)
            if not isinstance(solved, bool | np.bool_):
                raise TypeError(f"{type(self).__name__}.grade() must return True or False, not {solved!r:.80}.")
            return self._outcome([], [], 1.0 if solved else -1.0, terminated=True)
        if self._calls + len(calls) > self.max_tool_calls:
            refusal = f"Error: not run, because an episode allows {self.max_tool_calls} tool calls."
            return self._outcome(calls, [refusal] * len(calls), -1.0 if self.has_rewards else 0.0, truncated=True)
        outputs = [self._call(call) for call in calls]
        self._running = True
        return self._outcome(calls, outputs, 0.0)

    def close(self) -> None:
        """End the episode and free its sandbox."""
        self._end_episode()

    def _end_episode(self) -> None:
        sandbox, self._sandbox, self._running = self._sandbox, None, False
        if sandbox is not None:
            sandbox.close()

    def _choose(self, options: dict[str, Any]) -> Task:
        for key in options:
            if key not in ("index", "task_id"):
                raise ValueError(_unknown_name("reset() has no option", key, ("index", "task_id")))
        if len(options) > 1:
            raise ValueError('Give reset() either "index" or "task_id", not both.')
        if "task_id" in options:
            wanted = str(options["task_id"])
            for task in self.tasks:
                if task.id == wanted:
                    return task
            raise ValueError(f"No task has the id {wanted!r}. The first task's id is {self.tasks[0].id!r}.")
        index = options["index"] if options else self.np_random.integers(len(self.tasks))
        if not _is_a(index, Integral) or not 0 <= index < len(self.tasks):
            raise ValueError(f'"index" must be a whole number from 0 to {len(self.tasks) - 1}, not {index!r}.')
        return self.tasks[int(index)]

    def _call(self, call: Call | MalformedCall) -> str:
        tool = self._tools.get(call.name)
        self._calls += 1
        self._cost += tool.cost if tool else 1.0
        if isinstance(call, MalformedCall):
            return f"Error: {call.error}."
        if tool is None:
            return f"Error: there is no tool {call.name[:80]!r}. The tools are: {', '.join(self._tools) or 'none'}."
        try:
            arguments = tool.check(call.arguments)
        except ValueError as error:
            return f"Error: bad arguments for {call.name}: {error}."
        try:
            # Looked up on the class, so that episode state may have the same name as a tool.
            output = getattr(type(self), call.name)(self, **arguments)
            return "" if output is None else str(output)
        except InfrastructureError:
            raise
        except Exception as error:
            return f"Error: {type(error).__name__}: {error}"

    def _outcome(
        self,
        calls: Sequence[Call | MalformedCall],
        outputs: list[str],
        reward: float,
        terminated: bool = False,
        truncated: bool = False,
    ) -> tuple[str, float, bool, bool, dict[str, Any]]:
        results = [
            {"name": _encodable(call.name), "output": _encodable(output)}
            for call, output in zip(calls, outputs, strict=True)
        ]
        info = self._info() | {"tool_results": results, "tool_calls": self._calls, "cost": self._cost}
        return "\n\n".join(result["output"] for result in results), reward, terminated, truncated, info

    def _info(self) -> dict[str, Any]:
        # Fresh schemas each time, because callers keep and edit what they are given.
        return {"task_id": self.task.id, "tools": json.loads(self._schemas)}

    def _options(self) -> list[str]:
        """The keyword arguments that this class and its bases take."""
        inits = [vars(cls)["__init__"] for cls in type(self).__mro__[:-1] if "__init__" in vars(cls)]
        parameters = [p for init in inits for p in list(inspect.signature(init).parameters.values())[1:]]
        return sorted({p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)})


def _is_a(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _encodable(text: str) -> str:
    """Escape lone surrogates, which tokenizers and UTF-8 files refuse."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _unknown_name(problem: str, name: Any, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), known, n=1)
    return f"{problem} {name!r}. " + (f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(known)}.")
