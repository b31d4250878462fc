"""Sandbox files without namespaces. An episode's branches take turns at one path, so stored paths stay valid."""

import os
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from . import image
from .handle import Handle
from .quota import Quota
from .spaces import Space


class Stage:
    """The folder that a branch's files are moved into for its turn.

    Landlock allows this folder, but not the folders where the other branches' files are parked.
    """

    def __init__(self, path: str) -> None:
        os.mkdir(path, 0o500)
        self.path, self._turn = path, threading.Lock()

    @contextmanager
    def holding(self, parked: str) -> Iterator[None]:
        with self._turn:
            self._move(parked, self.path)
            try:
                yield
            finally:
                self._move(self.path, parked)

    def _move(self, source: str, target: str) -> None:
        os.chmod(self.path, 0o700)
        for name in os.listdir(source):
            old, new = f"{source}/{name}", f"{target}/{name}"
            try:
                os.rename(old, new)
            except PermissionError:  # the code has locked its folder
                mode = stat.S_IMODE(os.stat(old).st_mode)
                os.chmod(old, 0o700)
                os.rename(old, new)
                os.chmod(new, mode)
        os.chmod(self.path, 0o500)  # so the code cannot remove its own top folders

    def __del__(self) -> None:
        with suppress(OSError, AttributeError):
            os.rmdir(self.path)


@dataclass(frozen=True)
class SpaceConfig:
    """The settings that all the spaces of a supervisor share."""

    base: str  # the folder where each branch's files are parked between turns
    disk: int | None  # the limit, or None on a machine that one branch has to itself
    rules: Callable[[str], AbstractContextManager[int]] | None = None  # makes the Landlock ruleset for a stage
    stage: Stage | None = None  # one stage for all episodes, or None to give each its own


class PlainSpace(Space):
    _stage: Stage
    _parked: "tempfile.TemporaryDirectory[str]"

    def __init__(self, config: SpaceConfig) -> None:
        self._config = config

    def branch(self, worker: Handle, files: image.Entry | None) -> Space:
        config, space = self._config, type(self)(self._config)
        stage = self._stage if files else config.stage or Stage(f"{config.base}/{os.urandom(6).hex()}")
        space._stage, space.given, space.folders = stage, self.given, (stage.path,)
        space.working_folder, space.temporary_folder = f"{stage.path}/work", f"{stage.path}/tmp"
        if config.rules and not files:  # once: forks inherit it, and Landlock allows only 16 layers
            with config.rules(stage.path) as ruleset:
                worker.ask("confine", fd=ruleset)
        space._parked = tempfile.TemporaryDirectory(dir=config.base, ignore_cleanup_errors=True)
        space.root = os.open(space._parked.name, os.O_RDONLY)
        try:
            space._fill(files)
        except BaseException:
            space.close()
            raise
        return space

    def in_place(self) -> AbstractContextManager[object]:
        return self._stage.holding(self._parked.name)

    def quota(self, worker: Handle) -> Quota | None:
        disk = self._config.disk
        return Quota(self._stage.path, disk, self.given, [worker.pid]) if disk else None

    def close(self) -> None:
        os.close(self.root)
        with suppress(RecursionError):
            self._parked.cleanup()
