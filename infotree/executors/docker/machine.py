"""Whole machines on Docker, one container each.

Docker can copy files but not processes. So a snapshot consists of a checkpoint and the requests made since then. A
checkpoint is the last state that an image and a dump of the shell could describe completely. A fork starts from the
checkpoint, replays the requests and checks the outcome.
"""

import re
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from infotree.errors import ForkError, SandboxError
from infotree.executors.base import Machine, Resource, Snapshot
from infotree.executors.docker.engine import Container, Engine
from infotree.executors.docker.machine_images import Image
from infotree.executors.limits import Limits
from infotree.executors.machine.client import ServedMachine, program
from infotree.executors.machine.processes import OWN_PYTHON
from infotree.executors.machine.shell import OPENS_SHELL

# Enough to manage files, users and their processes. `su` and `sudo` want AUDIT_WRITE.
CAPABILITIES = ("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID")
NO_PYTHON = "The image needs Python 3.10 or later as python3."
# The server is process 1, which the machine cannot kill. Its source is sent on stdin, to stay out of `ps`. The first
# python3 on the PATH may be a project's own, and too old.
_LAUNCH = f"""
for python in python3 /usr/bin/python3 /usr/local/bin/python3 /opt/*/bin/python3; do
    if "$python" -ISc 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null </dev/null; then
        exec "$python" -ISc 'import sys; exec(eval(sys.stdin.buffer.readline()))'
    fi
done
echo '{NO_PYTHON}' >&2; read -r source; read -r request
"""
_COMMAND = ("/bin/sh", "-c", _LAUNCH)
# Code that may leave state that a checkpoint cannot hold. Taking a checkpoint just before it keeps earlier, possibly
# random, calls out of the replay. A wrong guess cannot make a fork wrong.
_MAY_NEED_REPLAY = re.compile(rf"{OPENS_SHELL}|(?<![&>|<])&(?![&>])|\b(?:ln|setfacl|setsid|truncate|ulimit)\b")


@dataclass(frozen=True)
class _SavedMachine:
    image: Image
    folders: list[str] = field(default_factory=list)
    times: dict[str, list[int]] = field(default_factory=dict)
    shell: dict[str, Any] | None = None  # None for a new machine


@dataclass(frozen=True)
class _Step:
    name: str
    arguments: tuple[Any, ...]
    timeout: float
    outcome: Any


class Host(Protocol):
    """What a machine needs of the `DockerExecutor` that starts it."""

    engine: Engine
    image: str | None
    limits: Limits
    cpus: float
    network: bool

    def adopt(self, resource: Resource) -> Resource: ...


def start_machine(executor: Host) -> Machine:
    name = executor.engine.pull(executor.image) if executor.image else executor.engine.image("machine")
    return DockerMachine(executor, _SavedMachine(Image(executor.engine, name)))


class DockerMachine(ServedMachine):
    def __init__(self, executor: Host, checkpoint: _SavedMachine, beside: Container | None = None) -> None:
        self._executor, self._checkpoint = executor, checkpoint
        self._steps: list[_Step] = []  # since the checkpoint
        self._images = [checkpoint.image.hold()]  # the container's image, then the checkpoint's if different
        try:
            self._container = executor.engine.start(
                checkpoint.image.name,
                _COMMAND,
                memory=executor.limits.memory,
                processes=executor.limits.processes,
                cpus=executor.cpus,
                capabilities=CAPABILITIES,
                network=beside or executor.network,
                setuid=True,
                hostname="machine",
            )
        except BaseException:
            checkpoint.image.release()
            raise
        self._free = weakref.finalize(self, _free, self._container, self._images)
        executor.adopt(self)
        try:
            self._container.write(ascii(program(executor.limits.output)).encode() + b"\n")
            self._stamp = self._request("load", checkpoint.folders, checkpoint.times, checkpoint.shell)
            if self._stamp is None:
                raise ForkError("The shell's state could not be rebuilt.")
        except BaseException:
            self.close()
            raise

    def snapshot(self) -> Snapshot:
        times = self._take_checkpoint()
        description = self._describe() if self._steps else {}
        return _Snapshot(self._executor, self._checkpoint, tuple(self._steps), description, times)

    def start_observer(self) -> Machine:
        """Start a machine that has a copy of this machine's files and shares its loopback, but not its processes."""
        survey = self._request("survey")
        image = self._images[0].commit(self._container, pause=True)
        # While a job runs, the survey may name files that are gone by the commit.
        checkpoint = (
            _SavedMachine(image, survey["folders"], survey["times"]) if survey["still"] else _SavedMachine(image)
        )
        try:
            return DockerMachine(self._executor, checkpoint, self._container)
        finally:
            image.release()

    def close(self) -> None:
        self._free()

    def _describe(self) -> dict[str, Any]:
        if (description := self._request("describe")) is None:
            raise ForkError("The machine's Python has been removed.")
        return description

    def _take_checkpoint(self) -> dict[str, list[int]]:
        """Take a new checkpoint if one can hold the whole present state. Return the times of the changed files."""
        survey = self._request("survey")
        if survey["still"]:
            image = self._checkpoint.image
            if survey["stamp"] != self._stamp:  # most calls only read, and their snapshots share an image
                image = self._images[0].commit(self._container)
                self._images.append(image)
            self._checkpoint = _SavedMachine(image, survey["folders"], survey["times"], survey["shell"])
            self._stamp, self._steps = survey["stamp"], []
            while len(self._images) > 2:
                self._images.pop(1).release()
        return survey["times"]

    def _act(self, name: str, *arguments: Any, timeout: float = 0) -> Any:
        code = arguments[0] if name == "run" else "\n".join(arguments[0][1:]) if name == "execute" else ""
        is_ours = name == "execute" and arguments[0][0] == OWN_PYTHON
        if self._steps and not is_ours and _MAY_NEED_REPLAY.search(code):
            self._take_checkpoint()
        outcome = self._request(name, *arguments, timeout=timeout)
        self._steps.append(_Step(name, arguments, timeout, outcome))
        return outcome

    def _replay(self, steps: Sequence[_Step], wanted: dict[str, Any], times: dict[str, list[int]]) -> None:
        for step in steps:
            try:
                outcome = self._request(step.name, *step.arguments, timeout=step.timeout)
            except OSError as error:
                outcome = error
            if outcome != step.outcome:
                raise ForkError(
                    f"A replay of {step.arguments[0]!r:.200} gave {outcome!r:.200}, not {step.outcome!r:.200}."
                )
        self._steps = list(steps)
        self._request("align", _compare(self._describe(), wanted), times)

    def _exchange(self, request: bytes, timeout: float) -> bytes:
        if not self._free.alive:
            raise SandboxError("This machine is closed.")
        alarm = threading.Timer(min(timeout, threading.TIMEOUT_MAX), self._container.hang_up)
        alarm.daemon = True
        try:
            alarm.start()
            self._container.write(request)
            parts = [self._container.read()]
            while parts[-1] and not parts[-1].endswith(b"\n"):
                parts.append(self._container.read())
            if not parts[-1]:
                last_words = self._container.errors.decode(errors="replace")
                raise SandboxError(f"The machine or its Docker engine died or stopped answering. {last_words}".strip())
        except BaseException:
            self.close()  # a late reply would be taken for the next one
            raise
        finally:
            alarm.cancel()
        return b"".join(parts)


class _Snapshot(Snapshot):
    def __init__(
        self,
        executor: Host,
        checkpoint: _SavedMachine,
        steps: Sequence[_Step],
        description: dict[str, Any],
        times: dict[str, list[int]],
    ) -> None:
        self._executor, self._checkpoint = executor, checkpoint
        self._steps, self._description, self._times = steps, description, times
        self._free = weakref.finalize(self, checkpoint.image.hold().release)
        executor.adopt(self)

    def fork(self) -> Machine:
        if not self._free.alive:
            raise SandboxError("This snapshot is closed.")
        try:
            machine = DockerMachine(self._executor, self._checkpoint)
        except SandboxError as error:
            if NO_PYTHON in str(error) or _COMMAND[0] in str(error):  # no retry would help
                raise ForkError("The machine's shell or Python has been removed.") from error
            raise
        try:
            if self._steps:
                machine._replay(self._steps, self._description, self._times)
        except BaseException:
            machine.close()
            raise
        return machine

    def close(self) -> None:
        self._free()


def _compare(found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, int]:
    """Raise `ForkError` unless a replay reached the wanted state.

    A background job's log may repeat its text a different number of times, since the job has had less time. Return the
    wanted number of repeats for each such file.
    """
    for part in ("jobs", "shell"):
        if found[part] != wanted[part]:
            raise ForkError(f"A replay did not give the same {part}.")
    repeats = {}
    for path in sorted(found["files"].keys() | wanted["files"].keys(), reverse=True):
        ours, theirs = found["files"].get(path), wanted["files"].get(path)
        if ours != theirs:
            if not (ours and theirs and ours[:-1] == theirs[:-1] and wanted["jobs"]):
                raise ForkError(f"A replay did not give the same {path}.")
            repeats[path] = theirs[-1]
    return repeats


def _free(container: Container, images: list[Image]) -> None:
    try:
        container.close()
    finally:
        while images:
            images.pop().release()
