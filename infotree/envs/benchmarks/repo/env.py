"""`RepoEnv`: the episode, and the path of the model's changes to the hidden tests."""

import functools
import logging
import marshal
from collections import defaultdict
from typing import Any

from infotree.envs.benchmarks.repo import diffs, git, sources, verdicts
from infotree.envs.benchmarks.repo.checkout import Checkout, TestRun
from infotree.envs.benchmarks.repo.rows import Row, UnsupportedRowError, id_of, read_row
from infotree.envs.folders.files import Entry, Files, Listing, entry_of, list_files, read_files, write_files
from infotree.envs.schema import tool
from infotree.envs.task_env import Task, UnusableTaskError
from infotree.envs.tasks.tables import read_tables
from infotree.envs.timeouts import DefaultTimeout, checked_seconds
from infotree.envs.tools import BashTool, EditTool, clean_sandbox, edit_file
from infotree.errors import SandboxError
from infotree.executors import DockerExecutor, Executor, Limits, RayExecutor, get_executor, waiting
from infotree.executors.auto import AutoExecutor
from infotree.executors.docker.engine import failures
from infotree.executors.docker.machine import NO_PYTHON

logger = logging.getLogger(__name__)

INSTRUCTION = (
    "Fix this in the repository, which is your shell's directory. Hidden tests will run on your changes to the source; "
    "changes to tests and to their configuration are discarded. When you are done, reply without a tool call."
)
_MACHINE_LIMITS = Limits(memory=8 << 30, processes=1024)  # a project's tests need more than a sandbox's usual limits


class RepoEnv(EditTool, BashTool):
    """Software tasks in SWE-bench's columns. The model changes a repository, and wins if the hidden tests then pass.

    A row without an `image` gets `swebench/sweb.eval.x86_64.ID` for SWE-bench, and `xingyaoww/sweb.eval.x86_64.ID` for
    SWE-Gym. The tests' command is that of the row's `eval_script`, or else of version 4.1 of SWE-bench's harness or
    SWE-Gym's fork of it. SWE-smith runs pytest on the listed tests' files. Without git in the sandbox, the model only
    lacks `git diff`.

    Args:
        data: Rows of SWE-bench, SWE-Gym or SWE-smith, or your own, whose `repo` may be a git folder on this machine.
        split: The split of a hub data set or folder.
        test_timeout: Seconds allowed for one run of the hidden tests. An episode whose tests take longer loses.
        instruction: What follows each problem statement.

    Attributes:
        skipped: Why each row that is not in `tasks` was left out, by id.
    """

    shared_attributes = ("skipped", "_trials")

    def __init__(
        self,
        data: Any = None,
        *,
        split: str | None = None,
        test_timeout: float = 600,
        instruction: str = INSTRUCTION,
        max_tool_calls: int = 100,
        tool_timeout: float = DefaultTimeout(120),
        **options: Any,
    ) -> None:
        if data is None:
            raise ValueError('InfoTree/Repo-v0 needs data=, such as "SWE-bench/SWE-bench_Verified" or a list of rows.')
        test_timeout = checked_seconds("test_timeout", test_timeout)
        self._split, self._test_timeout, self._instruction = split, test_timeout, instruction
        super().__init__(data, max_tool_calls=max_tool_calls, tool_timeout=tool_timeout, **options)
        self._given, self._trials = self.executor, verdicts.Trials()
        self._is_named = isinstance(options.get("executor", "auto"), str)
        self._start = b""  # the listing of the episode's first files, as bytes, which forks share
        self._diff = ""  # of the changes that were graded
        if row := next((task.answer for task in self.tasks if task.answer.image), None):
            self._executor_for(row)

    def load_tasks(self) -> list[Task]:
        tasks: dict[str, Task] = {}
        self.skipped: dict[str, str] = {}
        resolve = functools.cache(git.resolve)
        for table in read_tables(self.data, self._split, None, "test"):
            for place, cells in table.rows:
                try:
                    if (name := id_of(cells)) in tasks or name in self.skipped:
                        raise ValueError(f"the instance_id {name} is taken.")
                    row = read_row(cells, resolve)
                    tasks[name] = Task(name, f"{row.problem}\n\n{self._instruction}".strip(), row, {"repo": row.repo})
                except UnsupportedRowError as reason:
                    self.skipped[name] = str(reason)
                except ValueError as error:
                    raise ValueError(f"{table.source}: {place}: {error}") from None
        if not tasks:
            raise ValueError(f"Every task is skipped. {_by_reason(self.skipped)}")
        if self.skipped:
            total = len(self.skipped) + len(tasks)
            logger.warning("%d of %d tasks are skipped. %s", len(self.skipped), total, _by_reason(self.skipped))
        return list(tasks.values())

    def check_ready(self) -> None:
        git.paths_in("--- a/a\n+++ b/a\n@@ -1 +1 @@\n-a\n+b\n")  # raises if there is no git
        for row in {bool(task.answer.image): task.answer for task in self.tasks}.values():
            executor = self._executor_for(row)
            if row.image is None:
                executor.check()
            elif isinstance(executor, DockerExecutor):
                api = executor.engine.api
                with failures("connect"):
                    api.ping()

    def setup(self, task: Task) -> None:
        row: Row = task.answer
        self.executor, self.needs_machine = self._executor_for(row), row.image is not None
        self._standard(row)
        checkout = Checkout(self.sandbox, row)
        checkout.create(for_model=True)
        self._start = marshal.dumps({path: tuple(entry) for path, entry in checkout.listing().items()})
        self._diff = ""
        checkout.enter()

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Play a turn. Once changes have been graded, `info["artifact"]` has their diff."""
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, info | ({"artifact": self._diff} if self._diff else {})

    @tool
    def edit(self, path: str, old: str, new: str) -> str:
        """Replace one piece of text in a file, or create a file.

        Args:
            path: The file. A relative path starts at the top of the repository.
            old: The exact text to replace, which must occur once. Leave it empty to create the file.
            new: The text to put in its place.
        """
        return edit_file(self.sandbox, Checkout(self.sandbox, self.task.answer).root, path, old, new)

    def grade(self, task: Task, answer: str) -> bool:
        row: Row = task.answer
        before = {path: Entry(*fields) for path, fields in marshal.loads(self._start).items()}
        root = Checkout(self.sandbox, row).root
        try:
            written, removed = sources.changed_sources(row, before, list_files(self.sandbox, root))
            changes = dict.fromkeys(removed) | read_files(self.sandbox, root, written)
        except OSError:  # the model broke its repository. A failure of the sandbox itself is no OSError.
            return False
        if not changes:  # the trial has shown that this loses
            return False
        with clean_sandbox(self) as sandbox:
            checkout = Checkout(sandbox, row)
            try:
                checkout.create(for_model=False)
                self._diff = diffs.diff_of(changes, before, sandbox, root)
                run = checkout.run_tests(changes, before, self._test_timeout)
            except UnusableTaskError as error:  # the same steps worked in the trial
                raise SandboxError(f"Task {row.id} could not be graded: {error.reason}") from error
        return verdicts.is_resolved(row, run, self._standard(row))

    def apply_reference(self) -> bool:
        """Apply the row's reference fix to the repository of a new episode. Return False if the row has none."""
        checkout = Checkout(self.sandbox, self.task.answer)
        write_files(self.sandbox, checkout.root, files := checkout.reference())
        return bool(files)

    def _standard(self, row: Row) -> verdicts.Standard:
        """Return what the task's trial showed, making the trial if this is the task's first episode."""

        def trial() -> verdicts.Standard:
            waiting.allow(2 * self._test_timeout)  # it runs the tests twice
            try:
                reference = self._try(row, fixed=True) if row.patch.strip() else None
                return verdicts.try_task(row, reference, lambda: self._try(row, fixed=False))
            except SandboxError as error:
                if NO_PYTHON in str(error):
                    raise UnusableTaskError(row.id, "its image has no Python of 3.10 or later.") from error
                raise

        return self._trials.result(row.id, trial)

    def _try(self, row: Row, fixed: bool) -> TestRun:
        """Run the tests on the reference fix or on no change. The fix is filtered as a model's changes would be."""
        with clean_sandbox(self) as sandbox:
            checkout = Checkout(sandbox, row)
            checkout.create(for_model=False)
            before, changes = checkout.listing(), Files()
            if fixed:
                fix = checkout.reference()
                after: Listing = {path: entry for path, entry in before.items() if path not in fix}
                after |= {path: entry_of(file) for path, file in fix.items() if file}
                try:
                    written, removed = sources.changed_sources(row, before, after)
                except git.GitError as error:
                    raise UnusableTaskError(row.id, f"its test_patch does not apply ({error}).") from error
                changes = {path: fix[path] for path in (*removed, *written)}
            return checkout.run_tests(changes, before, self._test_timeout)

    def _executor_for(self, row: Row) -> Executor:
        if row.image is None:
            return self._given
        given = get_executor("docker") if isinstance(self._given, AutoExecutor) else self._given
        if isinstance(given, DockerExecutor):
            limits = _MACHINE_LIMITS if self._is_named else given.limits
            return given.variant(row.image, limits, given.cpus, given.network)
        try:
            if isinstance(given, RayExecutor):
                return given._with_image(row.image, _MACHINE_LIMITS if self._is_named else None)
            return get_executor(given, row.image)
        except ValueError:
            kind = type(given).__name__
            raise ValueError(f'Task {row.id} is in an image, which {kind} cannot run. Use executor="docker".') from None


def _by_reason(skipped: dict[str, str]) -> str:
    names = defaultdict(list)
    for name, reason in skipped.items():
        names[reason].append(name)
    return " ".join(
        f"{', '.join(some[:5])}{f' and {len(some) - 5} more' * (len(some) > 5)}: {reason}."
        for reason, some in names.items()
    )
