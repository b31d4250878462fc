"""The Docker image of each task, with Python added if it is missing, since the machine's server needs it."""

import hashlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

from infotree.envs.adapters.harbor.tasks import Spec, is_root
from infotree.envs.task_env import Task, UnusableTaskError
from infotree.errors import SandboxError
from infotree.executors import waiting
from infotree.executors.docker.engine import BuildError, Engine, failures

_WITH_PYTHON = """\
FROM {base}
RUN ["/bin/sh", "-c", "command -v python3 || {{ apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y \
--no-install-recommends python3; }}"]
RUN ["bash", "-c", "python3 -c 'import sys; assert sys.version_info >= (3, 10), sys.version'"]
"""


@dataclass(frozen=True)
class TaskImage:
    name: str
    workdir: str
    entrypoint: tuple[str, ...]


class Images:
    """A thread-safe cache of task images. Each is built or pulled on first use."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._known: dict[str, TaskImage | str] = {}  # a string is the reason why a task has no image
        self._locks: dict[str, waiting.Lock] = {}

    def of(self, task: Task) -> TaskImage:
        with self._locks.setdefault(task.id, waiting.Lock()):
            if task.id not in self._known:
                self._known[task.id] = self._prepare(task.answer)
        if isinstance(found := self._known[task.id], str):
            raise UnusableTaskError(task.id, found)
        return found

    def _prepare(self, spec: Spec) -> TaskImage | str:
        engine, settings, context = self._engine, spec.config.environment, spec.folder / "environment"
        timeout = settings.build_timeout_sec
        waiting.allow(2 * max(timeout, 600))  # for both builds
        try:
            name = settings.docker_image or engine.build(
                f"infotree-harbor:{_digest(context)}", timeout, path=str(context)
            )
        except BuildError as error:
            return f"its Dockerfile does not build. {error}"
        try:
            base = engine.pull(name)
        except SandboxError as error:  # may be temporary, so it is not cached
            raise SandboxError(f"The image of {spec.folder.name} is missing. {error}") from error
        with failures(f"inspect {name}"):
            own = engine.api.inspect_image(base)["Config"] or {}
        if not is_root(own.get("User")):
            return "it needs a user other than root"
        if own.get("Volumes"):
            return "its image has a VOLUME, whose files Docker cannot copy"
        recipe = _WITH_PYTHON.format(base=base).encode()
        try:
            tag = f"infotree-harbor:{hashlib.sha256(recipe).hexdigest()[:16]}"
            engine.build(tag, max(timeout, 600), fileobj=io.BytesIO(recipe))
        except BuildError as error:
            return f"its image needs bash, and Python 3.10 or later as python3. {error}"
        return TaskImage(tag, settings.workdir or own.get("WorkingDir") or "/", tuple(own.get("Entrypoint") or ()))


def _digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        digest.update(os.fsencode(f"{path.relative_to(folder)}\0{path.lstat().st_mode}\0"))
        if path.is_symlink():
            digest.update(os.fsencode(os.readlink(path)) + b"\0")
        elif path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
