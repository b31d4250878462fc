"""`TaskEnv`: what the trainer and the evaluation need of an environment, with tools or without."""

import difflib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import gymnasium

from infotree.envs import messages, pictures
from infotree.envs.optional import check_settings, is_a, setting
from infotree.errors import InfrastructureError
from infotree.executors.waiting import Limit

logger = logging.getLogger(__name__)

# The keys of a task's metadata that results are broken down by.
GROUPINGS = ("level", "subject", "category", "difficulty", "type", "subfield")


@dataclass(frozen=True)
class Task:
    """One problem for the model to solve. All episodes share the same object, so do not modify it.

    Attributes:
        id: The name of the task in logs and tree files, and in `reset(options={"task_id": ...})`.
        prompt: What the model sees first: a string, or a list of chat messages.
        answer: The correct answer, for `grade`. The model does not see it.
        metadata: Any other data about the task. The model does not see it.
        images: Pictures to show with the prompt: PIL images, paths, bytes or `data:` URLs.
    """

    id: str
    prompt: str | Sequence[Mapping[str, Any]] = field(hash=False)
    answer: Any = None
    metadata: Mapping[str, Any] = field(default_factory=dict, hash=False)
    images: Sequence[Any] = field(default=(), hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not isinstance(self.prompt, str | list | tuple):
            raise TypeError(
                f"A task's id and prompt must be strings, not {self.id!r} and {self.prompt!r:.80}. "
                "A prompt may also be a list of chat messages."
            )
        if not isinstance(self.images, list | tuple):
            raise TypeError(f"A task's images must be a list, not {self.images!r:.80}.")
        if not isinstance(self.prompt, str):
            object.__setattr__(self, "prompt", messages.checked(self.prompt))


def text_of(task: Task) -> str:
    """Return the task's prompt as one string, which is the first observation."""
    return task.prompt if isinstance(task.prompt, str) else messages.as_text(messages.checked(task.prompt))


def pictures_of(task: Task) -> list[Any]:
    try:
        return list(map(pictures.load, task.images))
    except ValueError as error:
        raise UnusableTaskError(task.id, f"its picture cannot be shown: {error}") from None


class UnusableTaskError(InfrastructureError):
    """`setup` raises this for a task that cannot be set up, however often it is tried. The task is skipped."""

    def __init__(self, task_id: str, reason: str) -> None:
        super().__init__(task_id, reason)
        self.task_id, self.reason = task_id, reason

    def __str__(self) -> str:
        return f"Task {self.task_id} is skipped: {self.reason}"


class TaskEnv(gymnasium.Env[str, str]):
    """A text environment with a fixed series of tasks, from which `reset` picks."""

    shared_attributes: ClassVar[tuple[str, ...]] = ("tasks",)
    """Read-only attributes that forks share rather than copy. A subclass's names add to those of its bases."""
    has_rewards: bool = True
    """False if the answers are hidden. Episodes then end ungraded, with 0, and `submission` gives their result."""
    confidential: bool = False
    """Whether the tasks' texts must stay out of saved files and logs."""
    fork_by: str = "copy"
    """How to fork: "copy" copies the attributes, "replay" repeats `setup` and the steps, "root" repeats no step."""
    max_turns: int | None = None
    """The most turns of an episode that call no tool."""
    win_reward: float = 1.0
    """An episode is a win if its rewards add up to this, unless `grade` returned True or False."""
    cutoff_reward: float = -1.0
    """The reward added when an episode runs out of tokens or calls. Keep it below the reward for finishing."""
    shared_luck: bool = False
    """If True, all rollouts of a tree make the same random draws. Otherwise each has its generators seeded afresh."""

    uses_global_random: bool = False
    """If True, each episode has its own state of `random` and `numpy.random`, and calls run one at a time."""

    tasks: Sequence[Task]
    """All the tasks of the environment."""
    _task: Task | None = None
    _running = False
    _step_limit: Limit | None = None  # from a run's `tool_timeout`, where the steps are not made of tool calls
    _game_name: str | None = None  # its name in logs, where one class serves many games

    def check_ready(self) -> None:
        """Raise an error that says what to fix if episodes cannot work here. Runs call this before loading a model."""

    @property
    def task(self) -> Task:
        """The task of the present episode."""
        if self._task is None:
            raise gymnasium.error.ResetNeeded("There is no task before the first reset().")
        return self._task

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        """Start an episode of the task that `options` names by "index" or "task_id", or else of a random task.

        Raises:
            UnusableTaskError: The named task cannot be set up. A random task is replaced instead, with a warning.
        """
        super().reset(seed=seed)
        check_settings(self)
        unusable: set[str] = set()
        while True:
            task = self._choose(options or {})
            if not isinstance(task, Task):
                raise TypeError(f"load_tasks() must return Task objects, not {type(task).__name__}.")
            if task.id in unusable:
                continue
            self._end_episode()
            self._task = task
            try:
                observation, info = self._open_episode(task)
            except UnusableTaskError as error:
                self._end_episode()
                unusable.add(task.id)
                if options or all(each.id in unusable for each in self.tasks):
                    raise
                logger.warning("%s", error)
            else:
                self._running = True
                if (cutoff := setting(self, "cutoff_reward")) != TaskEnv.cutoff_reward:
                    info["cutoff_reward"] = float(cutoff)
                return observation, info

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        raise NotImplementedError

    def _end_episode(self) -> None:
        self._running = False

    def _open_step(self, action: str) -> None:
        if not self._running:
            raise gymnasium.error.ResetNeeded("No episode is running: it ended, failed or never began. Call reset().")
        if not isinstance(action, str):
            raise TypeError(f"An action is one assistant turn as a str, not {type(action).__name__}.")
        self._running = False  # stays False if a tool or the grader raises, since the turn is then half done

    def _choose(self, options: dict[str, Any]) -> Task:
        for key in options:
            if key not in ("index", "task_id"):
                raise ValueError(unknown_name("reset() has no option", key, ("index", "task_id")))
        if len(options) > 1:
            raise ValueError('Give reset() either "index" or "task_id", not both.')
        if "task_id" in options:
            wanted = str(options["task_id"])
            for task in self.tasks:
                if task.id == wanted:
                    return task
            raise ValueError(f"No task has the id {wanted!r}. The first task's id is {self.tasks[0].id!r}.")
        index = options["index"] if options else self.np_random.integers(len(self.tasks))
        if not is_a(index, Integral) or not 0 <= index < len(self.tasks):
            raise ValueError(f'"index" must be a whole number from 0 to {len(self.tasks) - 1}, not {index!r}.')
        return self.tasks[int(index)]


def unknown_name(problem: str, name: Any, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), known, n=1)
    return f"{problem} {name!r}. " + (f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(known)}.")
