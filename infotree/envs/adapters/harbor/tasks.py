"""Reading Harbor task folders, and skipping the tasks that need unsupported features."""

import logging
import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infotree.envs.adapters.harbor import config
from infotree.envs.adapters.harbor.ignoring import is_ignored
from infotree.envs.task_env import GROUPINGS, Task
from infotree.envs.tasks.files.text import decode

logger = logging.getLogger(__name__)

_CANARY = re.compile(r"\A(?:[ \t]*(?:<!--.*canary.*-->|#.*canary.*)[ \t]*(?:\n|\Z)|\s*\n)+", re.IGNORECASE)
_TEMPLATE = re.compile(r"\$\{([^}:]+)(?::-(.*))?\}")
_DOWNLOAD = re.compile(
    r"(?m)^[^#\n]*?\b((?:apt|apt-get|apk|dnf|yum|pip3?|npm|conda|uv)\b[^#\n]*? (?:install|add|sync)\b|uvx\b|git clone"
    r"|(?:curl|wget)\b[^#\n]*?https?://(?!localhost|127\.))"
)
_COMPOSE = ("docker-compose.yaml", "docker-compose.yml", "compose.yaml", "compose.yml")


@dataclass(frozen=True)
class Spec:
    """The settings needed to set up and grade a task, stored in its `answer`."""

    folder: Path
    config: config.Config
    has_network: bool


def read_tasks(data: Any, network: bool | None, pass_env: Collection[str]) -> tuple[list[Task], dict[str, str]]:
    """Return the usable tasks, and the reason for each skipped task by id. A malformed task folder raises."""
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"data must be a folder of Harbor tasks, or one task's folder, not {data!r:.80}.")
    root = Path(data).expanduser().absolute()
    if not root.is_dir():
        raise FileNotFoundError(f"There is no folder {data}.")
    tasks, skipped = [], {}
    unknown: dict[str, str] = {}
    for folder in _task_folders(root):
        name = root.resolve().name if folder == root else folder.relative_to(root).as_posix()
        try:
            settings = config.parse(_text(folder / "task.toml"))
        except ValueError as error:
            raise ValueError(f"{folder / 'task.toml'}: {error}") from None
        unknown |= dict.fromkeys(settings.unknown_keys(), name)
        if reason := next(_skip_reasons(folder, settings, network, pass_env), None):
            skipped[name] = reason
            continue
        if not (settings.environment.docker_image or (folder / "environment" / "Dockerfile").is_file()):
            raise ValueError(f"{folder} has no environment/Dockerfile, and its task.toml names no docker_image.")
        spec = Spec(folder, settings, bool(network) and settings.environment.network != "no-network")
        groups = {key: value for key, value in settings.metadata.items() if key in GROUPINGS and isinstance(value, str)}
        tasks.append(Task(name, _instruction(folder / "instruction.md"), spec, groups))
    if not (tasks or skipped):
        old = " Terminal-Bench 1's task.yaml is not read." if next(root.glob("*/task.yaml"), None) else ""
        raise ValueError(f"No folder in {data} has a task.toml.{old}")
    for key, name in unknown.items():
        logger.warning("The key %s, as in the task.toml of %s, is not known and has no effect.", key, name)
    return tasks, skipped


def resolve(variables: Mapping[str, str], pass_env: Collection[str]) -> dict[str, str]:
    """Expand `${NAME}` and `${NAME:-default}`.

    Only the variables in `pass_env` are read, so that a downloaded task cannot read this host's secrets.
    """
    resolved = {}
    for key, value in variables.items():
        if match := _TEMPLATE.fullmatch(value):
            found = os.environ.get(match[1], match[2]) if match[1] in pass_env else match[2]
            if found is None:
                raise KeyError(match[1])
            value = found
        resolved[key] = value
    return resolved


def _task_folders(folder: Path) -> Iterator[Path]:
    if (folder / "task.toml").is_file():
        yield folder
    elif (folder / "instruction.md").is_file():
        raise ValueError(f"{folder} has an instruction.md but no task.toml.")
    else:
        for child in sorted(folder.iterdir()):
            is_loop = child.is_symlink() and folder.resolve().is_relative_to(child.resolve())
            if child.is_dir() and not child.name.startswith((".", "__MACOSX")) and not is_loop:
                yield from _task_folders(child)


def _skip_reasons(
    folder: Path, settings: config.Config, network: bool | None, pass_env: Collection[str]
) -> Iterator[str]:
    environment, agent, verifier = settings.environment, settings.agent, settings.verifier
    modes = {environment.network, agent.network_mode, verifier.network_mode}
    phases = {each.network_mode or environment.network or "public" for each in (agent, verifier)}
    needs = {
        "Docker Compose": any((folder / "environment" / name).exists() for name in _COMPOSE),
        "GPUs": environment.gpus,
        "a TPU": environment.tpu,
        environment.os: environment.os.lower() != "linux",
        "MCP servers": environment.mcp_servers,
        "skills": environment.skills_dir,
        "several steps": settings.steps,
        "a separate verifier": verifier.environment_mode == "separate" or verifier.environment is not None,
        "collect hooks": verifier.collect,
        "a user other than root": not (is_root(agent.user) and is_root(verifier.user)),
        "a network allowlist": "allowlist" in modes and network is not False,
        "a network that changes between phases": phases != {environment.network or "public"} and network is not False,
    }
    yield from (f"it needs {what}" for what, is_needed in needs.items() if is_needed)
    try:
        resolve(environment.env, pass_env), resolve(verifier.env, pass_env)
    except KeyError as error:
        yield f"it needs the variable {error.args[0]}: set it, and name it in pass_env"
    if not (script := folder / "tests" / "test.sh").is_file():
        raise ValueError(f"{folder} has no tests/test.sh.")
    if is_ignored(script, folder):
        raise ValueError(f"{folder}: a .harborignore excludes tests/test.sh.")
    if network is None and environment.network != "no-network":
        # Without a network, such tests would give 0 to every answer.
        remedy = "pass network=True, or network=False to run it without"
        if "public" in modes:
            yield f"it asks for the network: {remedy}"
        if download := _DOWNLOAD.search(script.read_text(errors="replace")):
            yield f"its tests seem to need the network for `{download[1]:.40}`: {remedy}"


def is_root(user: str | int | None) -> bool:
    return str(user or "").partition(":")[0] in ("", "0", "root")


def _instruction(path: Path) -> str:
    """Read instruction.md without the canary lines at its top, which Harbor also hides from the model."""
    if not path.is_file():
        raise ValueError(f"{path.parent} has no instruction.md.")
    try:
        if not (text := _CANARY.sub("", _text(path)).strip()):
            raise ValueError("it is empty.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return text


def _text(path: Path) -> str:
    return re.sub(r"\r\r\n|\r\n?", "\n", decode(path.read_bytes(), str(path)))
