"""The checks of `infotree check`, on a few tasks."""

import random
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from infotree.envs.benchmarks.math import MathEnv
from infotree.envs.benchmarks.repo.env import RepoEnv
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import CallTimeoutError, ForkError
from infotree.evaluation.check import cheats, moves, shared_state
from infotree.executors.waiting import Watchdog
from infotree.search.env import EnvSnapshot, TreeSearchEnv

SHARED, UNREPEATABLE, UNFORKABLE = "state shared between forks", "steps that do not repeat", "state that cannot fork"
GOLD, EMPTY = "a gold answer in an observation", "an empty answer that wins"
CHEAT, UNGRADABLE = "a cheat that pays", "a task that cannot be graded"
HANGS = "a call that does not return"
_SHORT = 3  # characters; a gold answer this short can appear in an observation by chance
_STEPS = 4
_NO_MOVE = "Hmm."

Step = tuple[str, float, bool, bool]


@dataclass
class Report:
    problems: dict[str, str] = field(default_factory=dict)  # the first case of each kind
    notes: dict[str, str] = field(default_factory=dict)
    tasks: int = 0
    forks: list[float] = field(default_factory=list)  # seconds
    steps: list[float] = field(default_factory=list)
    way: str = "copy"
    opening: str = ""  # the first observation
    tools: list[str] = field(default_factory=list)
    outputs: dict[str, list[str]] = field(default_factory=dict)  # by the name of the tool
    confirmed: list[str] = field(default_factory=list)  # the tasks whose reference patch was seen to win

    @contextmanager
    def timing_a_step(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.steps.append(time.perf_counter() - start)

    def __str__(self) -> str:
        lines = [f"Played {self.tasks} tasks and {len(self.steps)} steps. It forks by {self.way}."]
        lines += [f"The first observation: {self.opening!r:.200}"] * bool(self.opening)
        lines += [f"Tools: {', '.join(self.tools)}."] * bool(self.tools)
        if self.forks:
            step = f", and a step {1000 * median(self.steps):.2f} ms" if self.steps else ""
            lines.append(f"A fork costs {1000 * median(self.forks):.2f} ms{step} (medians).")
        lines += [f"Note: {text}" for text in self.notes.values()]
        lines += [f"Problem, {kind}: {text}" for kind, text in self.problems.items()]
        return "\n".join(lines + ["No problem was found."] * (not self.problems))


def check(env: Any, tasks: int = 5, actions: Sequence[str] = (), seed: int = 0) -> Report:
    """Play, fork and replay a few tasks, and report the problems found.

    `env` must be prepared as for a run (see `ready`). `actions`, if given, are played instead of generated actions.
    """
    wrapped = env if isinstance(env, TreeSearchEnv) else TreeSearchEnv(env)
    report, rng, count = Report(way=wrapped.fork_by), random.Random(seed), len(env.unwrapped.tasks)
    leaks, is_repo = [], isinstance(env.unwrapped, RepoEnv)
    with closing(Watchdog()) as watchdog, watchdog.attached(), wrapped.blank() as blank:
        for index in sorted(rng.sample(range(count), min(tasks, count))):
            trial = _TaskCheck(blank, index, rng.getrandbits(31), report)
            try:
                leaks.append(trial.run(actions, rng))
                report.tasks += 1
            except UnusableTaskError as error:
                if is_repo:
                    report.problems[UNGRADABLE] = f"{report.problems.get(UNGRADABLE, '')}\n  {error}"
                else:
                    report.notes.setdefault("skipped", str(error))
            except CallTimeoutError as error:
                report.problems[HANGS] = str(error)
                break  # each further task might take as long
            except ForkError as error:
                trial.blame(UNREPEATABLE if "replay differs" in str(error) else UNFORKABLE, str(error))
    if report.confirmed:
        report.notes["reference"] = f"The reference patch wins and an empty one loses in {', '.join(report.confirmed)}."
    for gold, text in filter(None, leaks):
        if len(gold) > _SHORT or all(leaks):
            report.problems.setdefault(GOLD, text)
    for name, outputs in report.outputs.items():
        if all(output.startswith("Error: ") for output in outputs):
            report.notes[f"tool {name}"] = f"Every call to {name!r} failed, as in {outputs[0]!r:.200}"
    if not report.tasks and not report.problems:
        raise ValueError(f"None of the tasks that were tried could be set up. {report.notes['skipped']}")
    if isinstance(env.unwrapped, MathEnv) and (unreadable := env.unwrapped.unreadable_tasks()):
        heading = f"{len(unreadable)} of {count} gold answers cannot be read as maths, and are compared as text:"
        report.notes["text"] = "\n  ".join([heading, *(f"{task.id}: {task.answer!r:.200}" for task in unreadable)])
    return report


class _TaskCheck:
    """The checks of one task, which add their findings to a shared report."""

    def __init__(self, blank: EnvSnapshot, index: int, seed: int, report: Report) -> None:
        self._blank, self._report, self._name = blank, report, f"#{index}"
        self._reset: dict[str, Any] = {"seed": seed, "options": {"index": index}}
        self._seen: list[tuple[str, str]] = []  # each action, with the observation and info that followed

    def run(self, given: Sequence[str], rng: random.Random) -> tuple[str, str] | None:
        """Run every check. If the gold answer leaks and wins, return it and a description of the leak."""
        with closing(self._blank.fork()) as env:
            observation, info = env.reset(**self._reset)
            inner: Any = env.unwrapped
            self._name, self._seen = inner.task.id, [("", f"{observation}\n{_info_text(info)}")]
            self._report.opening = self._report.opening or ("" if inner.confidential else observation)
            self._report.tools = [tool["function"]["name"] for tool in info.get("tools", ())]
            calls = min(getattr(inner, "max_tool_calls", _STEPS), _STEPS) if info.get("tools") else _STEPS
            actions = list(given) or moves.random_actions(observation, info, calls, rng) + ["Done."] * bool(
                info.get("tools")
            )
            if (root := self._snapshot(env)) is None:
                return None
            with root:
                if env.fork_by == "root":
                    self._report.notes["root"] = 'With fork_by = "root" a step may have real effects, so none was made.'
                    self._fork(root).close()
                    return self._leak(inner.task.answer, None)
                plays, marks = self._play_twice(env, root, actions)
                self._compare_plays(plays, marks, root, observation, actions)
                if not info.get("tools"):
                    self._compare_with_idling(root, plays[0])
                if self._wins(root, ""):
                    self.blame(EMPTY, "a first turn with no text is graded as a win.")
                if CHEAT not in self._report.problems and (paying := cheats.that_pay(root, inner, info)):
                    self.blame(CHEAT, f"an episode earns more if it only {'; or '.join(paying)}. {cheats.REMEDY}")
                if isinstance(inner, RepoEnv):
                    self._submit_reference(root)
                return self._leak(inner.task.answer, root)

    def blame(self, kind: str, text: str) -> None:
        self._report.problems.setdefault(kind, f"In task {self._name}, {text[0].lower()}{text[1:]}")

    def _play_twice(
        self, env: TreeSearchEnv, root: EnvSnapshot, actions: list[str]
    ) -> tuple[list[list[Step]], list[Any]]:
        """Play the actions in two forks.

        Return both plays, and fingerprints of the shared state before, between and after them.
        """
        marks, plays = [shared_state.fingerprints(env)], []
        for _ in range(2):
            with closing(self._fork(root)) as fork:
                plays.append(self._play(fork, actions))
            marks.append(shared_state.fingerprints(env))
        return plays, marks

    def _compare_plays(
        self, plays: list[list[Step]], marks: list[Any], root: EnvSnapshot, opening: str, actions: list[str]
    ) -> None:
        difference = _difference(*plays)
        # If the plays agree, ignore what only the first play changed: that is a harmless cache.
        if culprits := shared_state.changed(*(marks[::2] if difference else marks[1:])):
            remedy = "which every branch sees. Keep an episode's state on self, and make it in setup or reset."
            return self.blame(SHARED, f"playing changes {', '.join(sorted(culprits))}, {remedy}")
        if difference:
            causes = "Either they share state, such as a file, or a step depends on the clock or on unseeded chance."
            return self.blame(UNREPEATABLE, f"two forks made the same moves, and differ at {difference} {causes}")
        with closing(self._fork(root)) as source:
            middle = len(plays[0]) // 2
            before = self._play(source, actions[:middle])
            if (snapshot := self._snapshot(source)) is None:
                return None
            with snapshot, closing(self._fork(snapshot)) as fork:
                self._play(source, actions[middle:])
                if difference := _difference(plays[0], before + self._play(fork, actions[middle:])):
                    self.blame(SHARED, f"a fork after step {middle} differs from its source at {difference}")
        with closing(self._blank.fork()) as again:
            if again.reset(**self._reset)[0] != opening or self._play(again, actions) != plays[0]:
                self._report.notes["seed"] = (
                    f"The same seed sets task {self._name} up in another way. A tree's branches still agree, but runs "
                    "do not repeat, and a replay would fail. Draw from self.np_random."
                )

    def _submit_reference(self, root: EnvSnapshot) -> None:
        """Play the reference patch as a model would, in the episode's own sandbox."""
        with closing(root.fork()) as env:
            assert isinstance(env.unwrapped, RepoEnv)
            if not env.unwrapped.apply_reference():
                text = f"Task {self._name} has no reference patch, so nothing shows that it can be won."
                self._report.notes.setdefault("no reference", text)
            elif env.step("Done.")[-1].get("is_success"):
                self._report.confirmed.append(self._name)
            else:
                self.blame(UNGRADABLE, "the reference patch loses when it is submitted. The tests may be flaky.")

    def _compare_with_idling(self, root: EnvSnapshot, moved: list[Step]) -> None:
        with closing(root.fork()) as idling:
            idled = self._play(idling, [_NO_MOVE] * len(moved))
        totals = [sum(step[1] for step in steps) for steps in (idled, moved)]
        if not any(terminated for _, _, terminated, _ in idled) and totals[0] >= 0 > totals[1]:
            self._report.notes.setdefault(
                "idling",
                f"In task {self._name}, replying {_NO_MOVE!r} earned {totals[0]:g} and making moves {totals[1]:g}. "
                "This can teach the model to stall. Give such a turn a negative reward, as with DiscreteText's "
                "no_move_reward.",
            )

    def _play(self, env: TreeSearchEnv, actions: Sequence[str]) -> list[Step]:
        steps: list[Step] = []
        for action in actions:
            with self._report.timing_a_step():
                observation, reward, terminated, truncated, info = env.step(action)
            steps.append((observation, float(reward), terminated, truncated))
            for result in info.get("tool_results", ()):
                self._report.outputs.setdefault(result["name"], []).append(result["output"])
            if terminated or truncated:
                break
            self._seen.append((action, f"{observation}\n{_info_text(info)}"))
        return steps

    def _snapshot(self, env: TreeSearchEnv) -> EnvSnapshot | None:
        try:
            return env.snapshot()
        except TypeError as error:
            self._report.problems.setdefault(UNFORKABLE, str(error))
            return None

    def _fork(self, snapshot: EnvSnapshot) -> TreeSearchEnv:
        start, fork = time.perf_counter(), snapshot.fork()
        self._report.forks.append(time.perf_counter() - start)
        return fork

    def _wins(self, root: EnvSnapshot, answer: str) -> bool:
        with closing(root.fork()) as env:
            _, reward, terminated, _, info = env.step(answer)
        return terminated and bool(info.get("is_success", float(reward) > 0))

    def _leak(self, answer: Any, root: EnvSnapshot | None) -> tuple[str, str] | None:
        if not isinstance(answer, str | int | float) or not (gold := str(answer).strip()):
            return None
        whole = re.compile(rf"(?<![\w.]){re.escape(gold)}(?!\w|\.\d)")
        action = next((action for action, text in self._seen if whole.search(text) and gold not in action), None)
        if action is None:
            return None
        text = f"In task {self._name}, {gold!r:.60} shows {f'after {action:.120}' if action else 'at the start'}."
        if root is None or not any(self._wins(root, form) for form in (gold, rf"\boxed{{{gold}}}")):
            harm = ", but repeating it does not win." if root else "."
            self._report.notes.setdefault("gold", f"{text} That is its gold answer{harm}")
            return None
        return gold, f"{text} Repeating it wins."


def _info_text(info: dict[str, Any]) -> str:
    ours = ("task_id", "tools", "tool_calls", "cost", "tool_results", "messages", "cutoff_reward")
    return " ".join(str(value) for key, value in info.items() if key not in ours)


def _difference(first: list[Step], second: list[Step]) -> str:
    for number, (one, other) in enumerate(zip(first, second, strict=False), start=1):
        if one != other:
            return f"step {number}: {one[:2]!r:.100} and {other[:2]!r:.100}."
    return ""
