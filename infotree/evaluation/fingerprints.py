"""Records of a model's weights and of an environment, by which a resumed run notices that either has changed."""

import dataclasses
import inspect
import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import gymnasium

from infotree.envs import optional
from infotree.envs.copying.keys import Keyed
from infotree.envs.copying.state import layers_of
from infotree.envs.copying.ways import Forking
from infotree.envs.graders.judge import Judge
from infotree.envs.programs.env import ProgramEnv
from infotree.envs.task_env import Task
from infotree.evaluation.digests import PREFIX, digest, digest_files
from infotree.evaluation.redaction import is_secret, redacted

_WEIGHTS = ("*.safetensors", "pytorch_model*.bin", "adapter_model.bin", "*.gguf")
_PASSIVE_WRAPPERS = (Forking, Keyed, gymnasium.wrappers.OrderEnforcing, gymnasium.wrappers.PassiveEnvChecker)
EPISODE_SETTINGS = ("max_turns", "win_reward", "cutoff_reward", "shared_luck")
# Arguments that say where or how fast episodes run. A `tool_timeout` or `test_timeout` can change a reward.
_INFRASTRUCTURE = re.compile(
    r"executor|render_mode|fork_by|device|verbose|debug|sessions|(step_|start_|connect_|request_)?timeout"
    r"|(\w+_)?(threads|workers|processes|concurrency|retries|port|host|url)"
    r"|(log|cache|output|work|tmp|temp)_?(dir|file|folder|path|level)"
)
_LONGEST_SHOWN = 30  # a longer text is kept as a digest, so that a key under an innocent name is not stored
_DEEPEST = 6


def weights_fingerprint(model: str, revision: str | None = None) -> str | None:
    """Identify the weights that a name loads, or return None if nothing on this machine tells.

    A folder gives a digest that its copies share, and an adapter's includes its base model. A hub id gives the commit
    that is in the cache, so call this after loading the model.
    """
    if not model:
        return None
    if not os.path.isdir(model):
        return _cached_commit(model, revision)
    if not (files := sorted({path for pattern in _WEIGHTS for path in Path(model).glob(pattern) if path.is_file()})):
        return None
    own = digest_files(files)
    with suppress(OSError, ValueError, KeyError):
        base = json.loads(Path(model, "adapter_config.json").read_bytes())["base_model_name_or_path"]
        if base and Path(base).resolve() != Path(model).resolve():
            return digest([own.encode(), str(weights_fingerprint(base)).encode()])
    return own


def env_fingerprint(env: Any) -> dict[str, Any]:
    """Return, as flat JSON, the environment's classes, the arguments that can change a result, and its tasks' digest.

    An argument is known if `gymnasium.make` recorded it, or if an attribute has its name, with or without a leading
    underscore. A file stands for its contents. Secrets are left out.
    """
    inner = env.unwrapped
    layers = own_layers(env)
    arguments: dict[str, Any] = {}
    for layer in reversed(layers):
        for name, value in arguments_of(layer).items():
            if _counts(name):
                arguments[f"{type(layer).__name__}.{name}" if name in arguments else name] = value
    arguments |= {name: optional.setting(inner, name) for name in EPISODE_SETTINGS if name != "max_turns"}
    tasks = {"task_count": len(inner.tasks)}
    if isinstance(inner.tasks, list | tuple):  # any other sequence builds its tasks on demand, which may take long
        arguments = {name: value for name, value in arguments.items() if name not in ("data", "tasks")}
        arguments["task_data"] = digest(map(_task_bytes, inner.tasks))
    name = " of ".join(type(layer).__name__ for layer in layers)
    return as_fingerprint(arguments) | tasks | {"env": name}


def differences(saved: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """Return a phrase for each entry that differs. One that only one record has is unknown, and no difference."""
    return [phrase for name in saved if name in present for phrase in _changes(name, saved[name], present[name])]


def own_layers(env: Any) -> list[Any]:
    """Return an environment's wrappers and itself, without those that change no episode."""
    return [layer for layer in layers_of(env) if not isinstance(layer, _PASSIVE_WRAPPERS)]


def result_affecting(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return JSON arguments without secrets, and without those that only say where or how fast episodes run."""
    return {name: value for name, value in redacted(arguments).items() if _counts(name)}


def as_fingerprint(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: _plain(value, is_corpus=name == "corpus") for name, value in arguments.items() if _counts(name)}


def _counts(name: str) -> bool:
    return not (is_secret(name) or _INFRASTRUCTURE.fullmatch(name))


def _changes(name: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _changes(f"{name}.{key}", old.get(key), new.get(key))
    elif old != new:
        is_opaque = any(str(value).startswith(PREFIX) for value in (old, new))
        before, now = ("unset" if value is None else f"{value!r:.200}" for value in (old, new))
        yield f"{name} changed" if is_opaque else f"{name} was {before} and is now {now}"


def _cached_commit(name: str, revision: str | None) -> str | None:
    with suppress(ImportError, ValueError):  # not a hub id
        from huggingface_hub import try_to_load_from_cache

        for file in ("config.json", "adapter_config.json"):
            if isinstance(path := try_to_load_from_cache(name, file, revision=revision), str):
                return f"revision {Path(path).parent.name}"
    return None


def arguments_of(layer: Any) -> dict[str, Any]:
    """Return what is known of the arguments with which one wrapper, environment or agent was made."""
    held = getattr(layer, "__dict__", {})
    spec = held.get("spec")
    given = dict(spec.kwargs) if isinstance(spec, gymnasium.envs.registration.EnvSpec) else None
    found = {}
    for name, default in _parameters(type(layer)).items():
        values = [held[each] for each in (name, f"_{name}") if each in held]
        if given is not None:
            # An attribute has the value in effect. But a class may keep something else under the name, as an open file.
            values = [value for value in values if isinstance(value, str | Real)] + [given.pop(name, default)]
        if values and values[0] is not inspect.Parameter.empty and name != "env":
            found[name] = values[0]
    if given is not None:
        found["other_arguments"] = given
    if isinstance(layer, ProgramEnv):
        found |= {"function": layer.program.function, "max_turns": layer.max_turns}
    if isinstance(judge := held.get("_judge"), Judge):  # its model may come from an environment variable
        found["judge_model"] = judge.model
    return found


def _parameters(kind: type) -> dict[str, Any]:
    """Return the named parameters of a class and of its bases, with their defaults."""
    inits = [vars(base).get("__init__") for base in reversed(kind.__mro__)]
    signatures = [inspect.signature(init) for init in inits if inspect.isfunction(init)]
    parameters = [each for signature in signatures for each in list(signature.parameters.values())[1:]]
    return {each.name: each.default for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}


def _plain(value: Any, depth: int = 0, is_corpus: bool = False) -> Any:
    """Return short JSON that is the same in every process for an equal value."""
    inside = partial(_plain, depth=depth + 1)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value) if math.isfinite(value) else str(value)
    if isinstance(value, str | os.PathLike):
        return _text(value, is_corpus)
    if depth == _DEEPEST:
        return type(value).__name__
    if isinstance(value, partial):
        return inside({"function": value.func, "args": value.args, **value.keywords})
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        plain: Any = {_key(key): inside(each) for key, each in value.items() if _counts(_key(key))}
    elif isinstance(value, Set):
        plain = sorted(map(inside, value), key=repr)
    elif isinstance(value, list | tuple):
        plain = list(map(inside, redacted(value)))
    else:
        return repr(value) if isinstance(value, range) else getattr(value, "__name__", type(value).__name__)
    return plain if len(text := json.dumps(plain, sort_keys=True)) < 1000 else digest([text.encode()])


def _key(key: Any) -> str:
    return key if isinstance(key, str) else str(_plain(key))


def _text(value: str | os.PathLike[str], is_corpus: bool) -> str:
    text = redacted(os.fsdecode(value))
    if re.fullmatch(r"\w+://\S+", text):
        return "a URL"  # a server may move
    if is_corpus or not isinstance(value, str) or re.search(r"/|\.\w+$", text):
        with suppress(OSError, ValueError, RuntimeError):
            if (path := Path(value).expanduser()).is_file():
                return digest_files([path])
            if path.is_dir():  # an environment may write to any folder but its corpus
                return digest_files(sorted(filter(Path.is_file, path.rglob("*")))) if is_corpus else "a folder"
    return text if len(text) <= _LONGEST_SHOWN or text.startswith(PREFIX) else digest([ascii(text).encode()])


def _task_bytes(task: Task) -> bytes:
    """Return a task as bytes, without its pictures and without the folders in which its files happen to be."""
    metadata = {
        str(key): os.path.basename(value) if isinstance(value, str) and re.fullmatch(r"/[^\n]+", value) else value
        for key, value in task.metadata.items()
    }
    content: Sequence[Any] = [task.id, task.prompt, task.answer, sorted(metadata.items())]
    try:
        return json.dumps(content, skipkeys=True, default=_as_json).encode()
    except (ValueError, RecursionError):  # it refers to itself
        return json.dumps(content[:2], default=_as_json).encode()


def _as_json(value: Any) -> Any:
    if isinstance(value, Set):
        return sorted(map(_key, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Without the fields at their defaults, so that a release may add one, and without where the task's files are.
        held = [(each, getattr(value, each.name, None)) for each in dataclasses.fields(value)]
        return {each.name: own for each, own in held if own is not each.default and each.name != "folder"}
    return dict(value) if isinstance(value, Mapping) else type(value).__name__
