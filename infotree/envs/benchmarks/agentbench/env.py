"""The episodes of AgentBench's operating-system tasks."""

import logging
import re
from typing import Any

from infotree.envs.benchmarks.agentbench.comparers import COMPARERS
from infotree.envs.benchmarks.agentbench.download import download
from infotree.envs.benchmarks.agentbench.tasks import SPLITS, Rules, read_tasks
from infotree.envs.schema import tool
from infotree.envs.task_env import Task, UnusableTaskError
from infotree.envs.timeouts import DefaultTimeout
from infotree.envs.tools import BashTool, ending_note, run_code
from infotree.executors.base import Machine

logger = logging.getLogger(__name__)

SCRIPT_TIMEOUT = 120  # seconds for each script of a task; generous, since a check that times out loses the episode
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]|\x1b\][0-9]*;[^\x07]*\x07|\x07")


class AgentBenchOSEnv(BashTool):
    """AgentBench's operating-system tasks, which the model solves in a root shell on a throwaway machine.

    A task's id is its file's name and its position, such as `dev:0`. Its `create.init` scripts run as root, and its
    `start` script in the model's shell. A call has 30 seconds, and output over 800 characters is cut to 780. The answer
    is compared with the `match` rule, or else the `check` scripts are copied in, and each must exit with 0 within 120
    seconds. Upstream's five standard comparison scripts are built in, and run on the host.

    Without upstream's `scripts/` folder, 13 standard tasks are left out. Outside its layout, put the scripts that a
    task names beside its file. If a set-up fails, `reset` draws another task, or raises `UnusableTaskError` if you
    asked for this one. It differs from upstream in these ways:

    - The prompt and the tool are InfoTree's own. Every call in a turn runs and counts, whereas upstream runs only the
      first.
    - The shell has no terminal, and bytes that are not valid UTF-8 are replaced.
    - All tasks use the same image, regardless of `create.local`. One task asks whether npm is installed. It is graded
      against this image, which does not have npm.
    - `size-match.py` also accepts decimals and units such as `KB`, on which upstream's version crashes.

    Args:
        data: An AgentBench checkout, its data/os_interaction, a task file or rows. By default, a cached download.
        split: "standard" (the default), "dev" or "train".
        max_tool_calls: With the final answer, the default makes the benchmark's 8 turns.

    Attributes:
        skipped: Why each task that is not in `tasks` was left out, by id.
    """

    needs_machine = True
    shared_attributes = ("skipped",)

    def __init__(
        self,
        data: Any = None,
        *,
        split: str | None = None,
        max_tool_calls: int = 7,
        tool_timeout: float = DefaultTimeout(30),
        **options: Any,
    ) -> None:
        if split is not None and split not in SPLITS:
            raise ValueError(f"split must be one of {', '.join(map(repr, SPLITS))}, not {split!r}.")
        self._split = split
        self.skipped: dict[str, str] = {}
        super().__init__(data, max_tool_calls=max_tool_calls, tool_timeout=tool_timeout, **options)

    def load_tasks(self) -> list[Task]:
        tasks, self.skipped = read_tasks(download() if self.data is None else self.data, self._split)
        if self.skipped:
            reasons = "; ".join(f"{key}, as {reason}" for key, reason in self.skipped.items())
            logger.warning(
                "%d of %d tasks are skipped: %s.", len(self.skipped), len(self.skipped) + len(tasks), reasons
            )
        return tasks

    @property
    def machine(self) -> Machine:
        """The sandbox, typed as a `Machine`."""
        assert isinstance(self.sandbox, Machine)
        return self.sandbox

    def setup(self, task: Task) -> None:
        rules: Rules = task.answer
        machine = self.machine  # start it even with nothing to set up, so that a missing engine fails at once
        for script in rules.init:
            if (ended := machine.execute(script.argv(), SCRIPT_TIMEOUT)).code != 0:
                how = "timed out" if ended.code is None else f"exited with {ended.code}"
                raise UnusableTaskError(task.id, f"its init script {how}: {ended.stderr.strip()[-300:]}")
        if rules.start and machine.run("bash", rules.start.code, SCRIPT_TIMEOUT).status == "timeout":
            raise UnusableTaskError(task.id, "its start script timed out")

    @tool
    def bash(self, command: str) -> str:
        """Run a shell command and return its output. The directory, user, variables, files and jobs persist.

        Args:
            command: The command to run.
        """
        result = run_code(self, "bash", command)
        output = _ESCAPES.sub("", result.output)
        if len(output) > 800:
            output = output[:780] + "\n[truncated because the output is too long]"
        shown = f"The output of the OS:\n\n{output}" if output else "The output of the OS is empty."
        return f"{shown}\n{note}" if (note := ending_note(self, result)) else shown

    def grade(self, task: Task, answer: str) -> bool:
        rules: Rules = task.answer
        if rules.match is not None:
            return rules.match.accepts(answer)
        arguments = [answer]
        for script in rules.check:
            if script.language == "comparer":
                passed, output = COMPARERS[script.code](*arguments[:2]), ""
            else:
                ended = self.machine.execute(script.argv(*arguments), SCRIPT_TIMEOUT)
                passed, output = ended.code == 0, ended.stdout
            if not passed:
                return False
            arguments.append(output)
        return True
