"""`ToolEnv`: episodes in which a model calls tools and then gives an answer that is graded."""

import inspect
import json
from collections.abc import Awaitable, Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

from infotree import executors
from infotree.envs import messages, optional, pictures
from infotree.envs.awaiting import resolved
from infotree.envs.calls import MalformedCall, ToolCall, parse_calls
from infotree.envs.optional import is_a
from infotree.envs.pickling import Picklable
from infotree.envs.rewards import Grade, ToolResult, as_reward, is_verdict, reaches, read_grade
from infotree.envs.schema import Tool, tools_of
from infotree.envs.spaces import AnyText, encodable
from infotree.envs.task_env import GROUPINGS as GROUPINGS
from infotree.envs.task_env import Task, TaskEnv, pictures_of, text_of, unknown_name
from infotree.envs.task_env import UnusableTaskError as UnusableTaskError
from infotree.envs.timeouts import DefaultTimeout, checked_seconds, tool_limit, within
from infotree.errors import InfrastructureError, OutageError, SandboxError, is_outage
from infotree.executors import waiting
from infotree.executors.base import Executor, Sandbox

_DEFAULT_MAX_TURNS = 10  # the turn limit with a simulated user, unless `max_turns` is set


class _Totals(NamedTuple):
    reward: float = 0.0
    spoken: int = 0  # turns without a call


class ToolEnv(TaskEnv, Picklable):
    """The base class of environments with tools.

    Override `load_tasks`, `setup` and `grade`, and mark each tool with `@tool`. Any of them may be `async`.

    Args:
        data: Where the tasks come from. `load_tasks` finds it in `self.data`.
        executor: Where sandboxes run: a name, or an `Executor`, which the environment never closes.
        image: The Docker image of the sandbox.
        max_tool_calls: Calls allowed in an episode. Asking for one more ends the episode with `cutoff_reward`.
        tool_timeout: Seconds allowed for one call in the sandbox. If you set it, it also limits your own tools.
        max_turns: With `user_reply`, the most turns without a tool call. The last of them is the final answer.
    """

    shared_attributes: ClassVar[tuple[str, ...]] = ("data", "_tools")
    needs_machine: bool = False
    """Whether `sandbox` is a whole throwaway machine, which only the Docker and E2B executors provide."""
    _episode_totals = _Totals()

    def __init__(
        self,
        data: Any = None,
        *,
        executor: str | Executor = "auto",
        image: str | None = None,
        max_tool_calls: int = 5,
        tool_timeout: float = DefaultTimeout(10),
        max_turns: int | None = None,
        render_mode: None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(unknown_name(f"{type(self).__name__} has no option", next(iter(unknown)), self._options()))
        if not is_a(max_tool_calls, Integral) or max_tool_calls < 0:
            raise ValueError(f"max_tool_calls must be a whole number of 0 or more, not {max_tool_calls!r}.")
        self.tool_timeout = checked_seconds("tool_timeout", tool_timeout)
        if render_mode is not None:
            raise ValueError(f"{type(self).__name__} does not render: leave render_mode out.")
        if max_turns is not None:
            optional.check_setting("max_turns", max_turns)
            if not optional.method(self, "user_reply"):
                raise ValueError(f"max_turns has no effect, as {type(self).__name__} has no user_reply().")
            self.max_turns = max_turns
        self.observation_space, self.action_space = AnyText(), AnyText()
        self.data = data
        self.executor = executors.get_executor(executor, image, machine=self.needs_machine)
        if self.needs_machine and type(self.executor).start_machine is Executor.start_machine:
            raise ValueError(f'{type(self).__name__} needs a whole machine. Use executor="docker" or executor="e2b".')
        self.max_tool_calls = int(max_tool_calls)
        cls: type = type(self)
        self._tools = tools_of(cls)
        if taken := [name for name in self._tools if hasattr(ToolEnv, name) and name not in optional.NAMES]:
            raise TypeError(f"A tool cannot be called {taken[0]!r}: ToolEnv uses that name.")
        self._schemas = json.dumps([tool.schema for tool in self._tools.values()])
        self._sandbox: Sandbox | None = None
        self._calls, self._cost = 0, 0.0
        tasks = resolved(self.load_tasks())
        self.tasks = tasks if hasattr(tasks, "__getitem__") else list(tasks)
        if len(self.tasks) == 0:
            raise ValueError(f"{type(self).__name__} has no tasks.")

    def load_tasks(self) -> Sequence[Task]:
        """Return the tasks, once, when the environment is made. The sequence may build them on demand."""
        raise NotImplementedError(f"{type(self).__name__} must define load_tasks().")

    def setup(self, task: Task) -> Awaitable[None] | None:
        """Prepare an episode. Draw random values from `self.np_random`."""

    def grade(self, task: Task, answer: str) -> Grade | Awaitable[Grade]:
        """Score the final answer. Raise an error if it cannot be graded, as when a judge is down.

        Return True (a reward of +1), False (-1), a number, or a dict of named numbers whose sum is the reward.
        """
        raise NotImplementedError(f"{type(self).__name__} must define grade().")

    @optional.absent
    def user_reply(self, task: Task, message: str) -> str | Awaitable[str | None] | None:
        """Simulate a user: answer a turn that has no call, or return None to have it graded as the final answer."""
        return None

    @optional.absent
    def state_key(self) -> Hashable | None:
        """Return a key for the current state, or None if it has none.

        Within a tree, two states with equal keys must behave the same from then on.
        """
        return None

    def submission(self, task: Task, answer: str) -> dict[str, Any]:
        """Return the row of a leaderboard's file for this answer. Define it if `has_rewards` can be False."""
        raise NotImplementedError(f"{type(self).__name__} has no leaderboard file.")

    @property
    def sandbox(self) -> Sandbox:
        """This episode's sandbox, started on first use."""
        if self._sandbox is None:
            self._sandbox = start_sandbox(self)
        return self._sandbox

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Run the tool calls of one assistant turn. A turn without a call goes to `user_reply` or `grade`."""
        self._open_step(action)
        calls = parse_calls(action, self._tools)
        if not calls:
            return self._reply_or_grade(action)
        if self._calls + len(calls) > self.max_tool_calls:
            refusal = f"Error: not run, because an episode allows {self.max_tool_calls} tool calls."
            reward = optional.setting(self, "cutoff_reward")
            return self._outcome(calls, [refusal] * len(calls), reward, truncated=True, grade=False)
        outputs, images, reward, done = [], list[Any](), 0.0, False
        for call in calls:
            result = ToolResult("Error: not run, because the episode had ended.") if done else self._call(call)
            output, more = str(result.content), getattr(result.content, "images", [])
            if len(images) + len(more) > pictures.MAX_IN_A_STEP:
                output, more = f"{output}\nError: a turn shows at most {pictures.MAX_IN_A_STEP} pictures.", []
            outputs.append(output)
            images += more
            reward += as_reward(result.reward, f"Task {self.task.id}: the reward of the tool {call.name!r}")
            done = done or bool(result.done)
        self._running = not done
        outcome = self._outcome(calls, outputs, reward, terminated=done)
        outcome[-1].update(pictures.in_info(images))
        return outcome

    def close(self) -> None:
        """End the episode and free its sandbox."""
        self._end_episode()

    def _end_episode(self) -> None:
        sandbox, self._sandbox, self._running = self._sandbox, None, False
        if sandbox is not None:
            sandbox.close()

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        self._calls, self._cost, self._episode_totals = 0, 0.0, _Totals()
        images = pictures.in_info(pictures_of(task))
        resolved(self.setup(task))
        conversation = {} if isinstance(task.prompt, str) else {"messages": messages.checked(task.prompt)}
        return text_of(task), self._info() | conversation | images

    def _reply_or_grade(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        spoken, user = self._episode_totals.spoken + 1, optional.method(self, "user_reply")
        self._episode_totals = self._episode_totals._replace(spoken=spoken)
        may_go_on = user and spoken < (optional.setting(self, "max_turns") or _DEFAULT_MAX_TURNS)
        if user and may_go_on and (reply := resolved(user(self.task, action))) is not None:
            if not isinstance(reply, str):
                raise TypeError(f"{type(self).__name__}.user_reply() must return text or None, not {reply!r:.80}.")
            self._running = True
            return encodable(reply), *self._outcome([], [], 0.0)[1:]
        if not self.has_rewards:
            return self._outcome([], [], 0.0, terminated=True)
        grade = resolved(self.grade(self.task, action))
        reward, parts = read_grade(grade, f"Task {self.task.id}: the result of {type(self).__name__}.grade()")
        outcome = self._outcome([], [], reward, terminated=True, grade=grade)
        outcome[-1].update({"reward_parts": parts} if parts else {})
        return outcome

    def _call(self, call: ToolCall | MalformedCall) -> ToolResult:
        tool = self._tools.get(call.name)
        self._calls += 1
        self._cost += tool.cost if tool else 1.0
        if isinstance(call, MalformedCall):
            return ToolResult(f"Error: {call.error}.")
        if tool is None:
            known = ", ".join(self._tools) or "none"
            return ToolResult(f"Error: there is no tool {call.name[:80]!r}. The tools are: {known}.")
        try:
            arguments = tool.check(call.arguments)
        except ValueError as error:
            return ToolResult(f"Error: bad arguments for {call.name}: {error}.")
        # The built-in tools keep to limits of their own.
        is_timed = not (tool.is_built_in or isinstance(self.tool_timeout, DefaultTimeout))
        name, seconds = f"the tool {call.name!r} of task {self.task.id}", self.tool_timeout if is_timed else None
        limit = tool_limit(seconds) if seconds else None
        return waiting.watched(name, lambda: self._run_tool(tool, arguments, name, seconds), limit)

    def _run_tool(self, tool: Tool, arguments: dict[str, Any], name: str, seconds: float | None) -> ToolResult:
        try:
            output = tool.run(self, arguments)
            output = resolved(within(seconds, output, name) if seconds and inspect.isawaitable(output) else output)
            result = output if isinstance(output, ToolResult) else ToolResult(output)
            return replace(result, content=pictures.as_output(result.content))
        except InfrastructureError:
            raise
        except Exception as error:
            if is_outage(error, in_tool=True):
                raise OutageError.of(name, error) from error
            if "SQLite objects created in a thread" in str(error):  # a bug in the environment, not the model's fault
                raise TypeError(
                    "Tools run on other threads: connect to SQLite with check_same_thread=False."
                ) from error
            return ToolResult(f"Error: {type(error).__name__}: {error}")

    def _outcome(
        self,
        calls: Sequence[ToolCall | MalformedCall],
        outputs: list[str],
        reward: float,
        terminated: bool = False,
        truncated: bool = False,
        grade: Any = None,
    ) -> tuple[str, float, bool, bool, dict[str, Any]]:
        results = [
            {"name": encodable(call.name), "output": encodable(output)}
            for call, output in zip(calls, outputs, strict=True)
        ]
        info = self._info() | {"tool_results": results, "tool_calls": self._calls, "cost": self._cost}
        reward = float(reward) if self.has_rewards else 0.0
        totals = self._episode_totals = self._episode_totals._replace(reward=self._episode_totals.reward + reward)
        if (terminated or truncated) and self.has_rewards:
            # Always set, since a wrapper may change the reward so that its sign no longer shows success.
            win_reward = optional.setting(self, "win_reward")
            info["is_success"] = bool(grade) if is_verdict(grade) else reaches(totals.reward, win_reward)
        return "\n\n".join(result["output"] for result in results), reward, terminated, truncated, info

    def _info(self) -> dict[str, Any]:
        # Fresh schemas each time, because callers keep and edit what they are given.
        return {"task_id": self.task.id, "tools": json.loads(self._schemas)}

    def _options(self) -> list[str]:
        """Return the names of the keyword arguments that this class and its bases take."""
        inits = [vars(cls)["__init__"] for cls in type(self).__mro__[:-1] if "__init__" in vars(cls)]
        parameters = [p for init in inits for p in list(inspect.signature(init).parameters.values())[1:]]
        return sorted({p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)})


def start_sandbox(env: ToolEnv) -> Sandbox:
    """Start an empty sandbox of the kind that this environment's episodes use."""
    try:
        return env.executor.start_machine() if env.needs_machine else env.executor.start()
    except InfrastructureError:
        raise
    except Exception as error:  # inside a tool, anything else would be blamed on the model
        raise SandboxError(f"The sandbox could not start: {error}") from error
