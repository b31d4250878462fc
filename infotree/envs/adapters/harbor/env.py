"""`HarborEnv`: setting up, running and grading Harbor tasks."""

import dataclasses
import logging
import math
import shlex
import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from infotree.envs.adapters.harbor import verifier
from infotree.envs.adapters.harbor.config import Healthcheck
from infotree.envs.adapters.harbor.images import Images
from infotree.envs.adapters.harbor.tasks import Spec, read_tasks, resolve
from infotree.envs.adapters.harbor.verifier import COMMAND_TIMEOUT
from infotree.envs.schema import tool
from infotree.envs.task_env import Task, UnusableTaskError
from infotree.envs.timeouts import DefaultTimeout
from infotree.envs.tools import BashTool
from infotree.errors import SandboxError
from infotree.executors import DockerExecutor, Limits, waiting
from infotree.executors.docker.engine import failures
from infotree.executors.docker.machine import DockerMachine

logger = logging.getLogger(__name__)

INSTRUCTION = "Work in the shell. When the task is done, reply without a tool call."
_LIMITS = Limits(processes=1024)  # builds and servers need more than a sandbox's usual 64
_HAS_TESTS = 'mkdir -p /logs/agent /logs/verifier /logs/artifacts; [ -d /tests ] && [ -n "$(ls -A /tests)" ]'


class HarborEnv(BashTool):
    """Harbor or Terminal-Bench tasks. Each runs in a root shell on its own Docker image, and is graded by its tests.

    A task's id is its path in `data`. The model has 30 calls of 120 s. Of a task's settings, these apply:
    `docker_image` or the Dockerfile, `build_timeout_sec`, `workdir`, `env`, `cpus`, `memory_mb`, `healthcheck`, the
    agent's `timeout_sec` (for commands, not sampling), the verifier's `timeout_sec` and `env`, and `.harborignore`. An
    `environment/` without a Dockerfile is copied to the working directory. An `ENTRYPOINT` must end by running its
    arguments. `storage_mb` is not enforced, and `solution/` is never read.

    Builds have a network and no BuildKit, and their images remain as `infotree-harbor`. An image needs bash, and gets
    Python from `apt-get` if it has none. A task is skipped if it uses Compose, GPUs, TPUs, Windows, MCP servers,
    skills, several steps, a separate verifier, collect hooks, another user than root, or a network allowlist or phases.
    So is one whose image does not build, or has a `USER`, a `VOLUME` or files in `/tests`.

    The tests' container shares the machine's loopback interface. The reward is read from `/logs/verifier/reward.json`,
    or else `reward.txt`, and 1 or more is a win. If both exist and no test mentions the first, it is ignored as the
    model's own. The tests run as the same user as any of the model's code that they call.

    Args:
        data: A folder with task folders at any depth, or one task's folder.
        network: True gives machines the network, unless their task forbids it. False never does. By default they have
            none, and tasks that seem to need it are skipped.
        isolate_tests: Run the tests on a copy of the files, which the policy's jobs cannot reach. False runs them on
            the policy's machine, for tests that look at its processes or Unix sockets.
        pass_env: The variables of this process that a task.toml may read with `${NAME}`.
        reward_key: The key of reward.json that is the reward. By default "reward", or the only one.
        instruction: What follows each task's instruction.md.

    Attributes:
        skipped: Why each task that is not in `tasks` was left out, by id.
    """

    needs_machine = True
    shared_attributes = ("skipped", "_images")

    def __init__(
        self,
        data: Any = None,
        *,
        network: bool | None = None,
        isolate_tests: bool = True,
        pass_env: Sequence[str] = (),
        reward_key: str | None = None,
        instruction: str = INSTRUCTION,
        max_tool_calls: int = 30,
        tool_timeout: float = DefaultTimeout(120),
        **options: Any,
    ) -> None:
        if not isinstance(network, bool | None) or not isinstance(isolate_tests, bool):
            raise TypeError(f"network and isolate_tests must be True or False, not {network!r} and {isolate_tests!r}.")
        if isinstance(pass_env, str):
            raise TypeError(f"pass_env must be a list of names, such as [{pass_env!r}].")
        executor = options.get("executor", "auto")
        if not (isinstance(executor, DockerExecutor) or executor in ("auto", "docker")):
            raise ValueError(f'Harbor tasks run only on Docker. Use executor="docker", not {executor!r}.')
        if options.get("image") or getattr(executor, "image", None):
            raise ValueError("Each Harbor task names its own image. Leave image out.")
        if network is None and getattr(executor, "network", False):
            network = True
        self._network, self._isolate_tests, self._pass_env = network, isolate_tests, tuple(pass_env)
        self._reward_key, self._instruction = reward_key, instruction
        super().__init__(data, max_tool_calls=max_tool_calls, tool_timeout=tool_timeout, **options)
        assert isinstance(self.executor, DockerExecutor)
        self._docker, self._images = self.executor, Images(self.executor.engine)
        self._limits = _LIMITS if isinstance(executor, str) else self.executor.limits

    def load_tasks(self) -> list[Task]:
        tasks, self.skipped = read_tasks(self.data, self._network, self._pass_env)
        reasons = "; ".join(f"{name}, as {reason}" for name, reason in self.skipped.items())
        if not tasks:
            raise ValueError(f"Every task is skipped: {reasons}.")
        if reasons:
            logger.warning(
                "%d of %d tasks are skipped: %s.", len(self.skipped), len(self.skipped) + len(tasks), reasons
            )
        return [dataclasses.replace(task, prompt=f"{task.prompt}\n\n{self._instruction}".strip()) for task in tasks]

    def check_ready(self) -> None:
        api = self._docker.engine.api
        with failures("connect"):
            api.ping()

    def setup(self, task: Task) -> None:
        spec: Spec = task.answer
        settings, image = spec.config.environment, self._images.of(task)
        memory = settings.megabytes << 20 if settings.megabytes else self._limits.memory
        limits = dataclasses.replace(self._limits, memory=memory)
        self.executor = self._docker.variant(image.name, limits, settings.cpus or self._docker.cpus, spec.has_network)
        self._workdir, self._seconds_left = image.workdir, spec.config.agent.timeout_sec or math.inf
        variables = resolve(settings.env, self._pass_env)
        if self._execute(task, ["bash", "-c", _HAS_TESTS], COMMAND_TIMEOUT) == 0:
            raise UnusableTaskError(task.id, "its image has files in /tests, where the model could read them")
        files = spec.folder / "environment"
        if files.is_dir() and not (files / "Dockerfile").exists():
            verifier.upload(self._machine, files, files.rglob("*"), self._workdir)
        # Harbor passes the entrypoint a command that waits for ever. Ours exits, but jobs that the entrypoint started
        # keep running.
        if image.entrypoint and self._execute(task, [*image.entrypoint, "sh", "-c", "true"], COMMAND_TIMEOUT) != 0:
            raise UnusableTaskError(task.id, "its image's ENTRYPOINT fails, or does not go on to its arguments")
        if settings.healthcheck:
            self._await_health(task, settings.healthcheck)
        exports = [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
        opened = self._machine.run(
            "bash", "; ".join([*exports, f"cd -- {shlex.quote(self._workdir)}"]), COMMAND_TIMEOUT
        )
        if opened.status != "ok":
            raise UnusableTaskError(task.id, f"its shell does not start: {opened.output.strip()[-300:]}")

    @tool
    def bash(self, command: str) -> str:
        """Run a shell command and return its output. The directory, variables, files and jobs persist.

        Args:
            command: The command to run.
        """
        if self._seconds_left <= 0:
            return "Error: not run, because the task's time is used up. Reply without a tool call."
        usual, started = self.tool_timeout, time.monotonic()
        self.tool_timeout = min(usual, math.ceil(min(self._seconds_left, usual)))
        try:
            return super().bash(command)
        finally:
            self.tool_timeout = usual
            self._seconds_left -= time.monotonic() - started

    def grade(self, task: Task, answer: str) -> float:
        spec: Spec = task.answer
        variables = resolve(spec.config.environment.env | spec.config.verifier.env, self._pass_env)
        with self._machine.start_observer() if self._isolate_tests else nullcontext(self._machine) as machine:
            timeout = spec.config.verifier.timeout_sec
            return verifier.verify(machine, spec.folder / "tests", self._workdir, variables, timeout, self._reward_key)

    @property
    def _machine(self) -> DockerMachine:
        assert isinstance(self.sandbox, DockerMachine)
        return self.sandbox

    def _execute(self, task: Task, argv: Sequence[str], timeout: float) -> int | None:
        variables = resolve(task.answer.config.environment.env, self._pass_env)
        return verifier.execute(self._machine, argv, self._workdir, variables, timeout).code

    def _await_health(self, task: Task, check: Healthcheck) -> None:
        waiting.allow(check.start_period_sec + (check.retries + 1) * (check.timeout_sec + check.interval_sec))
        grace_ends, failed = time.monotonic() + check.start_period_sec, 0
        while self._execute(task, ["bash", "-c", check.command], check.timeout_sec) != 0:
            is_starting = time.monotonic() < grace_ends
            failed += not is_starting
            if failed >= max(check.retries, 1):
                raise SandboxError(f"The healthcheck of {task.id} failed {failed} times: {check.command}")
            time.sleep(check.start_interval_sec if is_starting else check.interval_sec)
