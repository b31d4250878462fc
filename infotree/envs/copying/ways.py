"""Choosing how an environment forks, and making fresh environments for replays."""

from collections.abc import Callable
from typing import Any

import gymnasium

from infotree.envs import optional
from infotree.envs.base import ToolEnv
from infotree.envs.copying.state import FrozenState, layers_of


class Forking(gymnasium.Wrapper):
    """A wrapper that sets how a third-party environment forks. `factory` makes another such environment."""

    shared_attributes = ("factory",)

    def __init__(self, env: gymnasium.Env, fork_by: str | None = None, factory: Callable[[], Any] | None = None):
        super().__init__(env)
        self.fork_by, self.factory = fork_by, factory


def way_to_fork(env: Any, chosen: str | None = None) -> str:
    """Return how the environment forks: "copy", "replay" or "root".

    "root" on any layer always wins. Next come `chosen`, then a `Forking` wrapper, then "replay" on any layer.
    """
    optional.check_setting("fork_by", chosen)
    layers = layers_of(env)
    ways = [optional.setting(layer, "fork_by") for layer in layers]
    if "root" in ways:
        return "root"
    chosen = chosen or next((each.fork_by for each in layers if isinstance(each, Forking) and each.fork_by), None)
    return chosen or ("replay" if "replay" in ways else "copy")


class EnvFactory:
    """A factory of environments in the state that `env` had before it was played."""

    def __init__(self, env: gymnasium.Env) -> None:
        layers = layers_of(env)
        self._state = FrozenState(layers, leniently=True)
        self._factory: Callable[[], Any] | None
        self._place, self._factory = next(
            ((place, each.factory) for place, each in enumerate(layers) if isinstance(each, Forking) and each.factory),
            (0, None),
        )
        if isinstance(env.unwrapped, ToolEnv) and not self._state.left_out:
            self._factory = None  # the factory would load the tasks again

    @property
    def are_new(self) -> bool:
        """Whether environments come from the user's factory, and so need closing even before their first reset."""
        return self._factory is not None

    def make(self) -> gymnasium.Env:
        env, _ = self._state.thaw()
        if self._factory:
            layers_of(env)[self._place].env = self._factory()
        return env

    def reset(self, env: gymnasium.Env, **options: Any) -> Any:
        """Run the first reset of an environment from `make`, and check that it recreates the uncopyable attributes."""
        layers = layers_of(env)
        left_out = [each for each in self._state.left_out if not self._factory or each[0] <= self._place]

        def check() -> None:
            for place, name, cause in left_out:
                if getattr(layers[place], name) is None:
                    raise TypeError(
                        f"{type(layers[place]).__name__}.{name} cannot be copied ({cause}), and a reset does not make "
                        "it anew. Make it in setup() or reset(), declare it in shared_attributes if episodes only "
                        "read it, or give a function that makes the environment in place of an instance."
                    )

        try:
            outcome = env.reset(**options)
        except (AttributeError, TypeError):  # may come from using an attribute that was left as None
            check()
            raise
        check()
        return outcome
