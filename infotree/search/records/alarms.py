"""The signs that a run is going wrong, as a function of the lines of its `metrics.jsonl`.

`docs/study.md` says which runs the thresholds were chosen on, and how often they fire on others.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from infotree.search.records.metrics_file import Metrics, is_evaluation

Topic = Literal["collapse", "entropy", "tool_errors", "token_limit", "env_limit"]

_FAR = 0.2  # a change in a share that matters
_FAR_IN_REWARD = 0.4  # in standard deviations, which is as far as `_FAR` for rewards of +1 and -1
_LEFT_OF_SUCCESS = 1 / 3  # falling to this part of the best is far too, where success was never high
_FAR_IN_TRAINING = 0.3  # wider, as the tasks change and the search chooses the leaves
_WINDOWS = (1, 16, 64, 256, 1024)  # in trees. A short one shows a sudden change early, and a long one a slow change.
_LEAST_STEPS = 3  # in a window, since one bad update is often undone by the next
_LEFT_OF_ENTROPY, _FEW_MIXED, _SOLVED = 0.25, 0.1, 0.9
_CLIMBING: dict[str, Topic] = {
    "tools/failure_frequency": "tool_errors",
    "truncated/token_limit": "token_limit",
    "truncated/env": "env_limit",
}
_COUNT = "tree/count"


class Level(NamedTuple):
    """A metric's mean over one evaluation, or over a window of training steps."""

    value: float
    step: int  # the optimiser steps taken by the newest weights that it measures
    trees: float
    spread: float  # the standard deviation of the rewards


class Alarm(NamedTuple):
    """A metric that has gone from its `best` level to a bad one. `best` is None if it was bad from the start."""

    topic: Topic
    metric: str
    best: Level | None
    now: Level


class Watch:
    """Takes a run's lines in order, and raises an alarm once for each topic. Its memory does not grow with the run."""

    def __init__(self) -> None:
        self._raised: set[Topic] = set()
        self._evaluations: dict[str, _Window] = {}  # by the prefix of their metrics
        self._windows = {trees: _Window(trees, _LEAST_STEPS) for trees in _WINDOWS}

    def see(self, line: Metrics) -> list[Alarm]:
        """Return the alarms that this line is the first to raise."""
        new = []
        for alarm in self._of_evaluation(line) if is_evaluation(line) else self._of_step(line):
            if alarm.topic not in self._raised:
                self._raised.add(alarm.topic)
                new.append(alarm)
        return new

    def fallen_evaluations(self) -> list[Alarm]:
        """Return each set of tasks whose latest evaluation is far below its best, whether or not that was raised."""
        return [alarm for window in self._evaluations.values() for alarm in window.collapse(_FAR)]

    def _of_evaluation(self, line: Metrics) -> Iterator[Alarm]:
        for prefix in [name.removesuffix(_COUNT) for name in line if name.endswith(_COUNT) and line[name]]:
            window = self._evaluations.setdefault(prefix, _Window(prefix=prefix))
            window.add(line)
            yield from window.collapse(_FAR)

    def _of_step(self, line: Metrics) -> Iterator[Alarm]:
        if not line.get(_COUNT):  # a step that trains on an earlier one's trees, or one whose rollouts all failed
            return
        for window in self._windows.values():
            window.add(line)
            yield from window.collapse(_FAR_IN_TRAINING)
            yield from window.climbs()
        yield from self._windows[64].vanished_entropy()
        yield from self._windows[1].mostly_out_of_tokens()


def alarms(history: Iterable[Metrics]) -> list[Alarm]:
    """Return the alarms of a whole run, in the order in which they were raised."""
    watch = Watch()
    return [alarm for line in history for alarm in watch.see(line)]


class _Window:
    """The latest lines that together have enough trees and steps, and each metric's best level in any such window."""

    def __init__(self, trees: int = 1, steps: int = 1, prefix: str = "") -> None:
        self._least_trees, self._least_steps, self._prefix = trees, steps, prefix
        self._lines: deque[Metrics] = deque()
        self._looks = 0  # how many full windows there have been
        self._first_success: float | None = None
        self._tells_success = False  # False while all episodes win or all lose, as with rewards that are only scores
        self._best: dict[str, Level] = {}
        self.now: dict[str, Level] = {}

    def add(self, line: Metrics) -> None:
        names = ("success_rate", "reward", "tree/entropy", "tree/mixed_ratio", *_CLIMBING)
        own = {name: line[key] for name in (*names, _COUNT, "reward_std") if (key := self._prefix + name) in line}
        self._lines.append(own)
        trees = sum(each[_COUNT] for each in self._lines)
        while len(self._lines) > self._least_steps and trees - self._lines[0][_COUNT] >= self._least_trees:
            trees -= self._lines.popleft()[_COUNT]
        self.now = {name: level for name in names if (level := self._level(name, int(line["step"])))}
        if self._first_success is None:
            self._first_success = own.get("success_rate")
        self._tells_success |= own.get("success_rate") != self._first_success or self._first_success not in (0, 1)
        if trees >= self._least_trees and len(self._lines) >= self._least_steps:
            self._looks += 1
            for name, level in self.now.items():
                worst_first = sorted([level, self._best.get(name, level)], key=lambda each: each.value)
                self._best[name] = worst_first[0 if name in _CLIMBING else 1]

    def collapse(self, far: float) -> Iterator[Alarm]:
        name = "success_rate" if self._tells_success else "reward"
        if not ((best := self._best.get(name)) and (now := self.now.get(name))):
            return
        if self._tells_success:
            least, spread = min(far, (1 - _LEFT_OF_SUCCESS) * best.value), _spread_of_share(best, now)
        else:
            spread = max(best.spread, now.spread, 0.01 * abs(best.value))  # equal rewards have no spread of their own
            least = _FAR_IN_REWARD * far / _FAR * spread
        if self._differ(best, now, least, spread):
            yield Alarm("collapse", self._prefix + name, best, now)

    def climbs(self) -> Iterator[Alarm]:
        for name, topic in _CLIMBING.items():
            best, now = self._best.get(name), self.now.get(name)
            if best and now and self._differ(best, now, _FAR_IN_TRAINING, _spread_of_share(best, now)):
                yield Alarm(topic, name, best, now)

    def mostly_out_of_tokens(self) -> Iterator[Alarm]:
        """This needs no full window, so that a limit which is too tight shows at the first step."""
        best, now = (levels.get("truncated/token_limit") for levels in (self._best, self.now))
        if now and now.value > 0.5:
            has_climbed = best and now.value - best.value >= _FAR_IN_TRAINING
            yield Alarm("token_limit", "truncated/token_limit", best if has_climbed else None, now)

    def vanished_entropy(self) -> Iterator[Alarm]:
        """Low entropy is a fault only if it leaves nothing to learn from, and the tasks are not solved."""
        best, now, mixed = self._best.get("tree/entropy"), *map(self.now.get, ("tree/entropy", "tree/mixed_ratio"))
        is_solved = self._tells_success and self.now["success_rate"].value >= _SOLVED
        is_stuck = mixed and mixed.value < _FEW_MIXED and not is_solved
        if is_stuck and best and now and now.value < _LEFT_OF_ENTROPY * best.value:
            yield Alarm("entropy", "tree/entropy", best, now)

    def _level(self, name: str, step: int) -> Level | None:
        if not (lines := [each for each in self._lines if name in each]):
            return None
        trees = sum(each[_COUNT] for each in lines)
        mean = sum(each[name] * each[_COUNT] for each in lines) / trees
        if name != "reward":
            return Level(mean, step, trees, 0.0)
        squares = sum((each.get("reward_std", 0.0) ** 2 + (each[name] - mean) ** 2) * each[_COUNT] for each in lines)
        return Level(mean, step, trees, math.sqrt(squares / trees))

    def _differ(self, best: Level, now: Level, least: float, spread: float) -> bool:
        """Return whether two levels are `least` apart, and further than chance would put them.

        The leaves of a tree may all end alike, so a tree counts as one sample. The extremes of n looks at a steady
        metric lie about sqrt(2 ln n) standard errors from its mean, so a longer run needs a wider gap. Doubling n
        allows for the test being repeated at each look.
        """
        noise = math.sqrt(2 * math.log(2 * self._looks)) * spread * (best.trees**-0.5 + now.trees**-0.5)
        gap = round(abs(best.value - now.value), 9)
        return gap >= least and gap > noise


def _spread_of_share(one: Level, other: Level) -> float:
    share = (one.value + other.value) / 2
    return math.sqrt(max(share * (1 - share), 0.0))
