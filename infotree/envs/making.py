"""Making an environment for a run, and finding out early whether it can work."""

from typing import Any

import gymnasium

from infotree.envs.base import ToolEnv
from infotree.envs.state import FrozenState, layers_of


def make_env(env_id: str, flags: dict[str, Any], kwargs: dict[str, Any] | None) -> gymnasium.Env:
    """`flags` are the arguments that have a flag of their own, and are None where that was left out."""
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given.keys() & (kwargs or {}).keys():
        raise ValueError(f"{name} is set both by its own flag and in the environment's kwargs.")
    return gymnasium.make(env_id, **given, **kwargs or {})


def ready(env: str | gymnasium.Env, fenced_python: bool) -> gymnasium.Env:
    """The environment, once it is known to fork and to have what it needs. This comes before a model loads."""
    made = gymnasium.make(env) if isinstance(env, str) else env
    inner = getattr(made, "unwrapped", None)
    if not isinstance(inner, ToolEnv):
        raise TypeError(f"env must be the id or an instance of a ToolEnv, not {made!r}.")
    if fenced_python and getattr(inner, "answers_in_fences", False):
        raise ValueError("fenced_python would turn this environment's answers, which are fenced, into calls.")
    inner.check_ready()
    FrozenState(layers_of(made)).close()
    return made
