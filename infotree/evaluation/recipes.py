"""How an evaluation's environment was made, as JSON from which it can be made again."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from infotree.envs import optional
from infotree.envs.making import EpisodeOptions, env_factory, find_program, ready
from infotree.envs.programs.env import ProgramEnv
from infotree.evaluation.fingerprints import EPISODE_SETTINGS, own_layers
from infotree.evaluation.redaction import redacted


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
        """Return the recipe of an id, or of an unwrapped environment that `gymnasium.make` made from plain values."""
        if isinstance(env, str):
            return Recipe(env)
        spec = getattr(getattr(env, "unwrapped", None), "spec", None)
        # Tasks that were given as a list stay out, as they may be many, or confidential.
        if spec is None or len(own_layers(env)) > 1 or not isinstance(spec.kwargs.get("data", ""), str | Path):
            return None
        options = {name: optional.setting(env.unwrapped, name) for name in EPISODE_SETTINGS}
        with suppress(TypeError, ValueError):
            kwargs, options = json.loads(json.dumps([spec.kwargs, options], default=_path_as_text))
            return Recipe(spec.id, env_kwargs=kwargs, options=options)
        return None

    def make(self) -> gymnasium.Env:
        source: Any
        if self.agent:
            source = ProgramEnv(find_program(self.agent), self.flags["data"], "test")
        else:
            source = env_factory(str(self.env), dict(self.flags), dict(self.env_kwargs or {}))
        return ready(source, self.fenced_python, EpisodeOptions(**self.options), "eval")

    def as_json(self) -> dict[str, Any]:
        """Return the recipe without its secrets, which whoever makes the environment again has to supply."""
        return redacted(asdict(self))


def _path_as_text(value: Any) -> str:
    if not isinstance(value, Path):
        raise TypeError(f"{type(value).__name__} is not JSON.")
    return str(value)
