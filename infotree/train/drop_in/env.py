"""`DatasetEnv`: the episode that `GRPOTrainer` plays for one row, as an environment that can be forked."""

import copy
import inspect
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from infotree.agents.image_spans import Tokens
from infotree.agents.loop import Turn
from infotree.agents.observations import worth_encoding
from infotree.agents.transcripts import Result
from infotree.envs import optional
from infotree.envs.awaiting import resolved
from infotree.envs.copying.keys import call_key, key_arguments
from infotree.envs.copying.randomness import OwnRandom
from infotree.envs.copying.state import FrozenState
from infotree.envs.making import find_key
from infotree.envs.pictures import in_info, names_in
from infotree.envs.spaces import AnyText, encodable
from infotree.envs.task_env import Task, TaskEnv
from infotree.executors import waiting
from infotree.train.config import InfoTreeConfig
from infotree.train.drop_in import pictures
from infotree.train.drop_in.rows import NO_PROMPT, DataRow
from infotree.train.drop_in.tools import run_calls
from infotree.train.trl_seams.conventions import Conventions, Message, Prompt

# Held around the user's sync code, which TRL never runs twice at once, and around the tokenizers that it may use too.
one_at_a_time = waiting.Lock()


class Sampled(str):
    """An action that also has its tokens, since TRL reads a turn from them and hands them to reward functions."""

    ids: tuple[int, ...]
    before: tuple[int, ...]  # the prompt and the episode so far
    tokens_left: int  # before this turn


@dataclass(eq=False)
class Finished:
    """An episode as reward functions see it. The agent fills in the fields that have defaults."""

    task_id: str
    row: DataRow
    prompt: Prompt
    completion: Prompt
    completion_ids: list[int]
    instance: Any
    failed_calls: int
    is_cut_off: bool
    scores: dict[str, float] = field(default_factory=dict)  # unweighted, of the functions that gave one
    extra: dict[str, Any] = field(default_factory=dict)  # from `log_extra`
    error: Exception | None = None
    is_restart: bool = False
    last_turn: Turn | None = None  # kept alive here, since the episode is looked up by its `id`


class DatasetEnv(TaskEnv):
    """Plays a row as TRL does. Steps give no reward: the last one's info has the `Finished` episode, to be graded."""

    shared_attributes = ("_trl", "_copyable", "_key")

    def __init__(self, tasks: Sequence[Task], trl: Conventions, args: InfoTreeConfig) -> None:
        self.observation_space, self.action_space = AnyText(), AnyText()
        self.tasks, self._trl = tasks, trl
        self._most_iterations, self._most_tokens = args.max_tool_calling_iterations, args.max_completion_length
        self.max_turns, self._key = args.max_turns, args.state_key and find_key(args.state_key)
        self.max_tool_calls = self._most_iterations or 5  # only the scale of a selector's cost term
        ways = [optional.setting(probe, "fork_by") for probe in trl.probes.values()]
        self.fork_by = "root" if "root" in ways else args.fork_by or ("replay" if "replay" in ways else "copy")
        self._may_draw = any(getattr(probe, "uses_global_random", None) is not False for probe in trl.probes.values())
        self.uses_global_random = self._may_draw and self.fork_by != "copy"  # a replay must draw the same again
        declared = any(optional.setting(probe, "shared_luck") for probe in trl.probes.values())
        self.shared_luck = declared if args.shared_luck is None else args.shared_luck
        self.step_timeout = args.step_timeout
        self._copyable: set[type] = set()
        self._instance: Any = None
        self._observation: str | None = None
        self._iterations = self._calls = self._failed = 0

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        record: dict[str, Any] = {}
        observation, reward, terminated, truncated, info = self._step(action, record)
        return observation, reward, terminated, truncated, info | record

    def _step(self, action: str, record: dict[str, Any]) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Play a turn, and put its `message` and its `results` in `record`, as far as it gets."""
        self._open_step(action)
        if not isinstance(action, Sampled):
            raise TypeError("An episode of a TRL script is played on token ids, so only the trainer can step it.")
        self._ids += action.ids
        if isinstance(self._prompt, str):
            return self._finish("")
        with one_at_a_time:
            self._messages.append(self._trl.message(action.ids, action.before, self._name))
        record["message"] = self._messages[-1]
        calls = self._trl.all_tools and self._messages[-1].get("tool_calls")
        if not calls or self._iterations == self._most_iterations:
            self._observation = None  # a call past the cap is a mistake, and does not lead to a state
            return self._finish("", truncated=bool(calls))
        results, failed = run_calls(calls, self._tools(), one_at_a_time, self.task.id)
        self._iterations, self._calls, self._failed = (
            self._iterations + 1,
            self._calls + len(calls),
            self._failed + sum(failed),
        )
        results = [pictures.checked(each, self._trl, f"The result of the tool {each['name']}") for each in results]
        with one_at_a_time:
            room = max(action.tokens_left - len(action.ids), 0)
            results = worth_encoding(results, lambda part: len(self._trl.result_ids(part)), room)
            result_ids = self._trl.result_ids(results)
            shown = pictures.shown_in(results, result_ids, self._trl)
        record["results"] = tuple(
            Result(str(result["name"]), encodable(_text_of(result["content"])), has_failed)
            for result, has_failed in zip(results, failed, strict=True)
        )
        observation = "\n\n".join(result.output for result in record["results"])
        self._running = len(action.ids) + len(result_ids) < action.tokens_left
        if self._running or len(self._ids) + len(result_ids) == self._most_tokens:  # TRL drops those that do not fit
            self._messages += results
            self._ids += () if self._iterations == self.max_turns else result_ids  # they lead to no further turn
        images = in_info(each.picture.image for each in shown)  # for a replay to compare
        self._observation, self._picture_names = observation, tuple(names_in(images))
        self._running &= self._iterations != self.max_turns
        if not self._running:
            return self._finish(observation, truncated=True)
        return (
            observation,
            0.0,
            False,
            False,
            {"tool_calls": self._calls, "between": Tokens(result_ids, shown)} | images,
        )

    def state_key(self) -> Hashable | None:
        """Return the key that the run's `state_key` option gives. Its `env` is the `environment_factory`'s instance."""
        if self._observation is None:
            return None
        with one_at_a_time:
            if callable(self._key):
                return call_key(self._key, key_arguments(self._key), self._instance, self._observation)
            return (self._observation, *self._picture_names) if self._key else None

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        row, trl = task.metadata["row"], self._trl
        self._name = row.get("environment") if trl.routes_rows else None
        self._prompt = self._checked(row.get("prompt", NO_PROMPT if trl.factories else None))
        self._messages: list[Message] = []
        self._ids: tuple[int, ...] = ()
        self._iterations = self._calls = self._failed = 0
        if trl.factories:
            if self._name not in trl.factories:
                known = ", ".join(map(repr, trl.factories))
                raise ValueError(f"Row {task.id} has environment={self._name!r}. environment_factory has: {known}.")
            if self._may_draw and not self.uses_global_random:  # so that the run's seed decides what reset draws
                told = OwnRandom("reset").run(lambda: self._reset_instance(row), int(self.np_random.integers(2**31)))
            else:
                told = self._reset_instance(row)
            self._prompt = self._prompt if told is None else self._checked(followed_by(self._prompt, told))
        self._prompt = pictures.with_pictures(self._prompt, row, trl, f"Row {task.id}")
        self._observation, self._picture_names = (text := as_text(self._prompt)), ()
        return text, {"task_id": task.id, "prompt": self._prompt, "environment": self._name}

    def _reset_instance(self, row: DataRow) -> Any:
        """Make a new instance, since a `reset` may leave old state behind, and return what its `reset` says."""
        columns = {name: value for name, value in row.items() if not (self._trl.routes_rows and name == "environment")}
        with one_at_a_time:
            instance = self._instance = self._trl.factories[self._name]()
            if instance is self._trl.probes[self._name]:
                raise ValueError("environment_factory must make a new instance at each call, or episodes share state.")
            told = instance.reset(**copy.deepcopy(columns))
        told = resolved(told)
        if not (told is None or isinstance(told, str | list)):
            raise TypeError(f"{type(instance).__name__}.reset() must return text or None, not {told!r:.80}.")
        names = getattr(instance, "shared_attributes", ())
        shared = {f"_shared_{n}": getattr(instance, n, None) for n in ([names] if isinstance(names, str) else names)}
        vars(self).update(shared, shared_attributes=tuple(shared))
        if self.fork_by == "copy" and type(instance) not in self._copyable and hasattr(instance, "__dict__"):
            FrozenState([instance]).close()  # its error names the instance's attribute, and not ours
            self._copyable.add(type(instance))
        return told

    def _checked(self, prompt: Any) -> Prompt:
        source = f"Row {self.task.id}"
        if isinstance(prompt, str) and prompt:
            if self._trl.all_tools:
                raise ValueError(f"{source} has a plain text as its prompt. Tools need a list of chat messages.")
            return prompt
        if not (prompt and isinstance(prompt, list) and all(isinstance(m, dict) and "role" in m for m in prompt)):
            raise ValueError(f'{source} needs a "prompt" that is a text or chat messages, not {prompt!r:.80}.')
        return prompt

    def _tools(self) -> dict[str, Any]:
        standalone = self._trl.standalone_tools
        methods = [getattr(self._instance, each.__name__) for each in self._trl.tools(self._name)[len(standalone) :]]
        # Of two with one name, TRL takes the sync one, and then the later.
        tools = sorted([*standalone, *methods], key=lambda tool: not inspect.iscoroutinefunction(tool))
        return {tool.__name__: tool for tool in tools}

    def _finish(self, observation: str, truncated: bool = False) -> tuple[str, float, bool, bool, dict[str, Any]]:
        with one_at_a_time:
            completion = self._trl.text(self._ids) if isinstance(self._prompt, str) else self._messages
        row, prompt = copy.deepcopy((self.task.metadata["row"], self._prompt))  # reward functions may edit them
        is_cut_off = self._ids[-1] not in self._trl.closing_ids
        finished = Finished(
            self.task.id, row, prompt, completion, list(self._ids), self._instance, self._failed, is_cut_off
        )
        truncated = truncated or is_cut_off
        return observation, 0.0, not truncated, truncated, {"tool_calls": self._calls, "finished": finished}


def followed_by(prompt: Prompt, more: str | list[Any]) -> Prompt:
    """Return the prompt with more at the end of its last message."""
    if isinstance(prompt, str):
        return prompt + _text_of(more)
    parts: list[Any] = [prompt[-1]["content"], more]
    if not all(isinstance(part, str) for part in parts):
        parts = [[{"type": "text", "text": part}] if isinstance(part, str) else part for part in parts]
    return [*prompt[:-1], prompt[-1] | {"content": parts[0] + parts[1]}]


def as_text(prompt: Prompt) -> str:
    if isinstance(prompt, str):
        return encodable(prompt)
    roles = [f"{message['role']}: " if len(prompt) > 1 else "" for message in prompt]
    return encodable("\n\n".join(role + _text_of(m.get("content")) for role, m in zip(roles, prompt, strict=True)))


def _text_of(content: Any) -> str:
    if not isinstance(content, list):
        return content or ""
    return "".join(map(_text_of_part, content))


def _text_of_part(part: Any) -> str:
    kind = part.get("type") if isinstance(part, dict) else None
    return str(part.get("text") or "") if kind == "text" else "" if kind == "image" else str(part)
