"""State keys, which say when two states of an episode are the same."""

import inspect
from collections.abc import Callable, Hashable
from typing import Any

import gymnasium

from infotree.envs import optional, pictures
from infotree.envs.awaiting import resolved
from infotree.envs.copying.state import layers_of


class Keyed(gymnasium.Wrapper):
    """Gives a `state_key` to an environment that the user does not own.

    Args:
        key: "observation", or a function of `(env, observation)`, of `env` under that name, or of the observation.
    """

    shared_attributes = ("_key",)

    def __init__(self, env: gymnasium.Env, key: str | Callable[..., Hashable]) -> None:
        super().__init__(env)
        if key != "observation" and not callable(key):
            raise ValueError(f'state_key must be "observation" or a function, not {key!r}.')
        self._key, self._observation = key, None
        self._state: Any = None
        self._takes = key_arguments(key) if callable(key) else ()

    def reset(self, **options: Any) -> Any:
        outcome = self.env.reset(**options)
        self._see(*outcome)
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._see(outcome[0], outcome[-1])
        return outcome

    def state_key(self) -> Hashable | None:
        if not callable(self._key):
            return self._state
        inner = self.env.unwrapped
        users_env = inner.env if len(layers_of(inner)) > 1 else self.env  # type: ignore[attr-defined]
        return call_key(self._key, self._takes, users_env, self._observation)

    def _see(self, observation: Any, info: dict[str, Any]) -> None:
        # Without the instruction that comes first, or a return to the start would be a new state.
        self._observation, self._state = observation, info.get("env_info", info).get("state_text", observation)
        if names := pictures.names_in(info):
            self._state = self._state, *names


def key_function(env: Any) -> Callable[[], Hashable | None]:
    """Return a function that calls the outermost `state_key` among the wrappers, and checks its result."""
    method = next(filter(None, (optional.method(layer, "state_key") for layer in layers_of(env))), None)

    def key() -> Hashable | None:
        found = method and resolved(method())
        try:
            hash(found)
        except TypeError:
            raise TypeError(f"state_key() must return a hashable value, such as a tuple, not {found!r:.80}.") from None
        return found

    return key


def call_key(key: Callable[..., Hashable], takes: tuple[str, ...], env: Any, observation: Any) -> Hashable:
    return key(*(env if name == "env" else observation for name in takes))


def key_arguments(key: Callable[..., Any]) -> tuple[str, ...]:
    """Return which of the environment and the observation a user's key function takes."""
    try:
        names = [p.name for p in inspect.signature(key).parameters.values() if p.default is p.empty]
    except ValueError:  # a built-in, such as `str`
        names = ["observation"]
    if len(names) not in (1, 2):
        raise TypeError(f"A state_key function takes (env, observation) or one of them, not {names}.")
    return ("env", "observation") if len(names) == 2 else tuple(names)
