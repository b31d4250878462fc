"""How a run's environment was made, as JSON from which it can be made again."""

import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from infotree.envs import optional
from infotree.envs.making import EpisodeOptions, _Factory, env_factory, find_program, ready
from infotree.envs.programs.env import ProgramEnv
from infotree.evaluation.fingerprints import EPISODE_SETTINGS, own_layers
from infotree.evaluation.redaction import redacted
from infotree.executors import Executor


@dataclass(frozen=True)
class Recipe:
    """The arguments of `envs.making`. `Recipe(**settings["recipe"])` reads one back from `settings.json`."""

    env: str | None = None
    agent: str | None = None  # a program, in place of `env`
    flags: Mapping[str, Any] = field(default_factory=dict)  # arguments that are None unless given, such as `data`
    env_kwargs: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # of `EpisodeOptions`
    fenced_python: bool = False
    folder: str = field(default_factory=lambda: str(Path.cwd()))  # where relative paths and modules were found

    @staticmethod
    def of(env: Any) -> "Recipe | None":
        """Return the recipe of an environment that was made from a name and plain values, and has no wrappers."""
        if isinstance(env, str):
            return Recipe(env)
        if isinstance(env, _Factory):
            return Recipe(env.name, env_kwargs=env.keywords)
        if isinstance(env, ProgramEnv):
            name = _importable_name(env.program.function)
            return Recipe(agent=name, flags={"data": env._data_name}) if name and env._data_name else None
        spec = getattr(getattr(env, "unwrapped", None), "spec", None)
        # Tasks that were given as a list stay out, as they may be many, or confidential.
        if spec is None or len(own_layers(env)) > 1 or not isinstance(spec.kwargs.get("data", ""), str | Path):
            return None
        options = {name: optional.setting(env.unwrapped, name) for name in EPISODE_SETTINGS}
        # An executor that is an object cannot be stored, so the default one takes its place.
        given = {name: value for name, value in spec.kwargs.items() if not isinstance(value, Executor)}
        with suppress(TypeError, ValueError):
            kwargs, options = json.loads(json.dumps([given, options], default=_path_as_text))
            return Recipe(spec.id, env_kwargs=kwargs, options=options)
        return None

    def make(self, split: str = "eval") -> gymnasium.Env:
        source: Any
        if self.agent:
            source = ProgramEnv(find_program(self.agent), self.flags["data"], "test" if split == "eval" else "train")
        else:
            source = env_factory(str(self.env), dict(self.flags), dict(self.env_kwargs or {}))
        return ready(source, self.fenced_python, EpisodeOptions(**self.options), split)

    def as_json(self) -> dict[str, Any]:
        """Return the recipe without its secrets, which whoever makes the environment again has to supply."""
        return redacted(asdict(self))


def _importable_name(function: Any) -> str | None:
    """Return FILE.py:NAME or MODULE:NAME. One in the main script has none, as importing that might start training."""
    module, name = sys.modules.get(getattr(function, "__module__", "")), getattr(function, "__name__", "")
    if module is None or module.__name__ == "__main__" or getattr(module, name, None) is not function:
        return None
    return f"{module.__name__ if '.' in module.__name__ else module.__file__}:{name}"


def _path_as_text(value: Any) -> str:
    if not isinstance(value, Path):
        raise TypeError(f"{type(value).__name__} is not JSON.")
    return str(value)
