"""Making an environment for a run from whatever names it, and finding out early whether it can work."""

import difflib
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium

from infotree.envs import optional
from infotree.envs.adapters.text import EVAL_SEEDS, TRAIN_SEEDS, TextEnv
from infotree.envs.awaiting import resolved
from infotree.envs.base import ToolEnv
from infotree.envs.copying.keys import Keyed
from infotree.envs.copying.state import FrozenState, layers_of
from infotree.envs.copying.ways import Forking, way_to_fork
from infotree.envs.programs.env import ProgramEnv
from infotree.envs.task_env import TaskEnv
from infotree.envs.timeouts import checked_seconds, tool_limit

_SET_ON_ENV = ("max_turns", "win_reward", "cutoff_reward", "shared_luck", "step_timeout")


def _option(text: str, **more: Any) -> Any:
    return field(default=None, metadata={"help": text, **more})


class _Function(str):
    """A function as an option. Where options are saved or logged, it is only its name."""

    function: Callable[..., Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def __deepcopy__(self, memo: Any) -> "_Function":
        return self


@dataclass
class EpisodeOptions:
    """The settings that a run may impose on its environments. None keeps each environment's own."""

    fork_by: str | None = _option(
        "How an episode is forked: by copying its state, by replaying its steps, or only at its start.",
        choices=list(optional.WAYS_TO_FORK),
    )
    max_turns: int | None = _option(
        "The most turns of an episode. A ToolEnv does not count those that call a tool, and with a simulated user its "
        "default is 10."
    )
    win_reward: float | None = _option(
        "The total reward that counts as a win, if the environment gives no verdict. By default 1."
    )
    cutoff_reward: float | None = _option(
        "The reward that is added when an episode runs out of tokens or tool calls. By default -1."
    )
    step_timeout: float | None = _option(
        "The seconds after which a step, tool, grader, reset or agent program that has not returned is given up. Its "
        "episode is retried, then dropped, and gets no reward. By default 1800."
    )
    shared_luck: bool | None = _option(
        "Let all rollouts of a task make the same random draws in the environment. By default each has its own luck."
    )
    train_seeds: int | None = _option(
        f"The number of training tasks, for an environment whose tasks are seeds. By default {TRAIN_SEEDS}."
    )
    eval_seeds: int | None = _option(
        f"The number of evaluation tasks, for an environment whose tasks are seeds. By default {EVAL_SEEDS}."
    )
    state_key: str | None = _option(
        "How to tell that two states are the same: observation compares their latest observations, and MODULE:NAME "
        "names a function that returns a state's key."
    )

    def check_episode_options(self) -> None:
        if callable(function := self.state_key):
            module, name = (getattr(function, part, "<unnamed>") for part in ("__module__", "__qualname__"))
            self.state_key = _Function(f"{module}:{name}")
            self.state_key.function = function
        if not (self.state_key in (None, "observation") or ":" in str(self.state_key)):
            raise ValueError(f'state_key must be "observation", a function or its MODULE:NAME, not {self.state_key!r}.')
        for name in ("fork_by", *_SET_ON_ENV):
            optional.check_setting(name, getattr(self, name))


def env_factory(name: str, flags: dict[str, Any], kwargs: dict[str, Any] | None) -> Callable[[], Any]:
    """Return a function that makes the named environment. `flags` are its arguments that are None unless given."""
    given = {flag: value for flag, value in flags.items() if value is not None}
    for flag in given.keys() & (kwargs or {}).keys():
        raise ValueError(f"{flag} is set both by its own flag and in the environment's kwargs.")
    factory = _Factory(_find(name), **given, **kwargs or {})
    factory.name = name
    return factory


class _Factory(partial[Any]):
    """Makes an environment. One that is no `ToolEnv` need not take `tool_timeout`, which then limits its steps."""

    name: str  # as the user gave it

    def __call__(self, /, *arguments: Any, **more: Any) -> Any:
        try:
            return super().__call__(*arguments, **more)
        except TypeError as error:
            is_refused = any(text in str(error) for text in ("keyword argument 'tool_timeout'", "takes no arguments"))
            if not (is_refused and "tool_timeout" in self.keywords):
                raise
        others = {name: value for name, value in self.keywords.items() if name != "tool_timeout"}
        env = self.func(*self.args, *arguments, **others | more)
        if isinstance(inner := getattr(env, "unwrapped", None), ToolEnv):
            inner.tool_timeout = checked_seconds("tool_timeout", self.keywords["tool_timeout"])
        return env


def ready(
    env: Any, fenced_python: bool = False, options: EpisodeOptions | None = None, split: str = "train"
) -> gymnasium.Env:
    """Turn an id, an instance or a factory into a checked `TaskEnv` with its wrappers, before any model loads."""
    options = options or EpisodeOptions()
    options.check_episode_options()
    source = _find(env) if isinstance(env, str) else env
    is_factory = isinstance(source, type) or (callable(source) and not hasattr(source, "step"))
    make = partial(_with_tasks, source, is_factory, options, split)
    made = make()
    inner: Any = made.unwrapped
    if isinstance(inner, ProgramEnv):
        if options.fork_by == "copy":
            raise ValueError('A running program cannot be copied. Set fork_by to "replay" or "root".')
        inner.fork_by = options.fork_by or inner.fork_by  # its "root" is only a default, which no wrapper could lift
    if fenced_python and getattr(inner, "answers_in_fences", False):
        raise ValueError("fenced_python would turn this environment's answers, which are fenced, into calls.")
    for layer in layers_of(made):
        optional.check_settings(layer)
    resolved(inner.check_ready())
    if (way := way_to_fork(made, options.fork_by)) == "copy":
        FrozenState(layers_of(made)).close()  # a trial copy, to fail early
    if way != way_to_fork(made) or (is_factory and way != "copy"):
        return Forking(made, way, make if is_factory else None)
    return made


def _with_tasks(source: Any, is_factory: bool, options: EpisodeOptions, split: str) -> gymnasium.Env:
    env = source() if is_factory else source
    if not isinstance(getattr(env, "unwrapped", None), TaskEnv):
        env = TextEnv(env, options.train_seeds if split == "train" else options.eval_seeds, split)
    seconds = source.keywords.get("tool_timeout") if isinstance(source, _Factory) else None
    if seconds is not None and not isinstance(env.unwrapped, ToolEnv):
        env.unwrapped._step_limit = tool_limit(checked_seconds("tool_timeout", seconds))
    for name in _SET_ON_ENV:
        if (value := getattr(options, name)) is not None:
            setattr(env.unwrapped, name, value)
    if options.max_turns and isinstance(inner := env.unwrapped, ToolEnv) and not optional.method(inner, "user_reply"):
        optional.warn_once(
            f"max_turns has no effect on {type(inner).__name__}, whose first turn without a call ends the episode. "
            "Its max_tool_calls limits the others."
        )
    return Keyed(env, find_key(options.state_key)) if options.state_key else env


def find_key(name: str) -> str | Callable[..., Any]:
    if isinstance(name, _Function):
        return name.function
    found = _find(name) if ":" in name else name
    if isinstance(found, partial) and found.func is gymnasium.make:
        raise ValueError(f"state_key names {name}, where there is no function. Give the function itself.")
    return found


def find_program(name: str) -> Callable[..., Any]:
    """Return the agent program that a user names as FILE.py:NAME or MODULE:NAME."""
    place, _, attribute = name.rpartition(":")
    if not place:
        raise ValueError(f"Name an agent program as FILE.py:NAME or MODULE:NAME, not as {name!r}.")
    module = import_module_or_file(place)
    if not hasattr(module, attribute):
        own = [each for each, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise ValueError(f"{place} has no {attribute}. It defines: {', '.join(own) or 'nothing'}.")
    return getattr(module, attribute)


def import_module_or_file(place: str) -> ModuleType:
    """Import the module that a user names by its dotted name, or by the path of its file."""
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise FileNotFoundError(f"There is no file {place}.")
    if (folder := str(Path(place).resolve().parent if is_file else Path.cwd())) not in sys.path:
        sys.path.append(folder)  # last, so that it hides no installed package
    module = importlib.import_module(Path(place).stem if is_file else place)
    if is_file and Path(module.__file__ or "").resolve() != Path(place).resolve():
        raise ValueError(f"{place} has the name of another module, {module.__file__}. Rename it.")
    return module


def _find(name: str) -> Callable[..., Any]:
    """Return what makes a registered id, or after `module:` or `file.py:` an id, class or function from there."""
    place, colon, attribute = name.rpartition(":")
    if not colon and name.endswith(".py"):
        raise ValueError(f"Write {name}:NAME, where NAME is the class, function or id of an environment in that file.")
    if not colon or name in gymnasium.registry:
        return partial(gymnasium.make, name)
    module = import_module_or_file(place)
    if attribute not in gymnasium.registry and callable(found := getattr(module, attribute, None)):
        return found
    own = [each for each, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
    is_an_id = any(attribute in (spec.id, spec.id.rpartition("-v")[0]) for spec in gymnasium.registry.values())
    if not is_an_id and (close := difflib.get_close_matches(attribute, own, n=1)):
        raise ValueError(f"{place} has no {attribute}. Did you mean {close[0]}?")
    return partial(gymnasium.make, attribute)
