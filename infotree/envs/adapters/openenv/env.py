"""`OpenEnvEnv`: converts each turn to a typed action, and each observation to text."""

import functools
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any

import gymnasium

from infotree.envs.adapters.openenv.actions import Actions
from infotree.envs.adapters.openenv.session import OpenEnvSession, ServerError, fetch_schema
from infotree.envs.optional import check_setting, is_a
from infotree.envs.pickling import Picklable
from infotree.envs.rewards import as_reward
from infotree.envs.spaces import AnyText
from infotree.envs.task_env import unknown_name
from infotree.envs.timeouts import checked_seconds
from infotree.errors import require

_NOT_SHOWN = ("metadata", "reward", "done")  # servers keep the answer in "metadata"


class OpenEnvEnv(gymnasium.Env[str, str], Picklable):
    """The environment of an OpenEnv server. Each episode has a session, and a fork replays its steps in a new one.

    The action is the turn's last JSON object. If it needs only one field, the turn may be just that value, and a lone
    text field gets the whole turn. If a turn does not fit the schema, or the server's `step` raises, the model sees the
    error and gets 0. A step without a reward counts as 0, and servers send NaN as none. A dead or full server, a lost
    connection or a timeout is an infrastructure failure. A run compares two resets before it starts.

    Args:
        url: Where the server is, such as "http://localhost:8000".
        fields: The fields of an observation that the model sees. By default all but `metadata`.
        instruction: What follows the first observation. By default, how to write an action.
        reset_options: More arguments of the server's `reset`, beside the seed.
        missing_reward: The reward of a last step that has none. By default that is an error.
        cutoff_reward: Added when an episode runs out of tokens, or the server ends it over a malformed action.
        sessions: A run refuses to start unless the server gives this many at once.
        headers: Sent with every request.
        timeout: Seconds allowed for each answer.
    """

    fork_by = "replay"
    uses_global_random = False
    shared_attributes = ("_actions",)

    def __init__(
        self,
        url: str,
        *,
        fields: Sequence[str] | None = None,
        instruction: str | None = None,
        reset_options: Mapping[str, Any] | None = None,
        missing_reward: float | None = None,
        cutoff_reward: float = -1.0,
        sessions: int = 2,
        headers: Mapping[str, str] | None = None,
        timeout: float = 60,
    ) -> None:
        require("openenv", "openenv")
        if not (isinstance(url, str) and url.startswith(("http://", "https://"))):
            raise ValueError(f'url must be an address such as "http://localhost:8000", not {url!r}.')
        timeout = checked_seconds("timeout", timeout)
        if not is_a(sessions, Integral) or sessions < 1:
            raise ValueError(f"sessions must be a whole number of 1 or more, not {sessions!r}.")
        if "seed" in (reset_options or {}):
            raise ValueError("reset_options cannot hold a seed: each task is one.")
        if isinstance(fields, str):
            raise TypeError(f"fields must be a list of names, such as [{fields!r}].")
        check_setting("cutoff_reward", cutoff_reward)
        self.cutoff_reward = cutoff_reward
        self._missing_reward = None if missing_reward is None else as_reward(missing_reward, "missing_reward")
        self._server = (url.rstrip("/"), dict(headers or {}), timeout)
        schema = fetch_schema(*self._server)
        known = schema["observation"].get("properties", {})
        for name in fields or ():
            if name not in known:
                raise ValueError(unknown_name("The server's observations have no field", name, known))
        self.env_name = str(schema["action"].get("title", "")).removesuffix("Action") or "OpenEnv"
        self.observation_space, self.action_space = AnyText(), AnyText()
        self._actions = _actions(json.dumps(schema["action"]))
        self._instruction = self._actions.instruction if instruction is None else instruction
        self._fields, self._reset_options, self._sessions = fields, dict(reset_options or {}), sessions
        self._session: OpenEnvSession | None = None
        self._seed: int | None = None

    def check_ready(self) -> None:
        with ExitStack() as stack:
            opened = [stack.enter_context(closing(OpenEnvSession(*self._server))) for _ in range(self._sessions)]
            first, *others = [self._text(each.reset(self._reset_options | {"seed": 0}).observation) for each in opened]
        if other := next((each for each in others if each != first), None):
            raise ValueError(
                f"Two resets with one seed gave {first!r:.200} and {other!r:.200}, so episodes cannot be replayed. "
                "Have the server's reset use its seed, or leave out a field such as an id or a time with fields=."
            )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        self._seed = int(self.np_random.integers(2**31)) if seed is None else seed
        with ExitStack() as undo:
            session = undo.enter_context(closing(OpenEnvSession(*self._server)))
            result = session.reset(self._reset_options | (options or {}) | {"seed": self._seed})
            undo.pop_all()
        self._session = session
        return f"{self._text(result.observation)}\n\n{self._instruction}".strip(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        if self._session is None:
            raise gymnasium.error.ResetNeeded("No episode is running: it ended, failed or never began. Call reset().")
        try:
            typed = self._actions.read(action)
        except ValueError as error:
            return f"Error: not a valid action: {error}.", 0.0, False, False, {}
        try:
            result = self._session.step(typed)
        except ServerError as error:
            if error.code == "VALIDATION_ERROR":
                return "Error: not a valid action: the server refused it.", 0.0, False, False, {}
            if error.code == "EXECUTION_ERROR":  # shown to the model, like a tool's exception
                return f"Error: {error.message}", 0.0, False, False, {}
            self.close()
            # When an action's validator raises, the server fails to serialize the error, and disconnects.
            if error.code == "SESSION_ERROR" and "Unable to serialize unknown type" in error.message:
                return "Error: not a valid action: the server refused it.", float(self.cutoff_reward), False, True, {}
            raise
        except BaseException:
            self.close()
            raise
        if result.done:
            self.close()
        return self._text(result.observation), self._reward(result), bool(result.done), False, {}

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()

    def _reward(self, result: Any) -> float:
        source = f"The reward of {self.env_name} with seed {self._seed}"
        reward = result.reward if result.reward is not None else self._missing_reward if result.done else 0.0
        if reward is None:
            raise ValueError(
                f"{source} is missing at the last step, which is also how a server sends NaN and infinity. "
                "If it means 0, pass missing_reward=0."
            )
        return float(reward) if isinstance(reward, bool) else as_reward(reward, source)

    def _text(self, observation: Mapping[str, Any]) -> str:
        names = self._fields or [name for name in observation if name not in _NOT_SHOWN]
        if len(names) == 1 and isinstance(text := observation.get(names[0]), str):
            return text
        values = ((name, observation.get(name)) for name in names)
        return "\n".join(f"{name}: {_shown(value)}" for name, value in values)


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return f"\n{value}" if "\n" in value else value  # so that a board's rows line up
    return json.dumps(value, ensure_ascii=False)


@functools.lru_cache(maxsize=32)
def _actions(schema: str) -> Actions:
    return Actions(json.loads(schema))
