"""The archive's contents, which are plain data, and its choices of what to restart and what to imitate."""

import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from infotree.search.archive.findings import Findings, LinkedWay, Way
from infotree.search.starts import Start

TaskKey = tuple[str, int]  # an environment's name, and a task's index there

MOST_UNSOLVED = 64  # tasks that are being explored, unless a batch restarts more
MOST_STATES = 256  # of one such task
MOST_RESTARTS = 32  # after which a task is given up until it is drawn again, as it may be unsolvable
MOST_WINS = 2048
IMITATIONS_PER_TEST = 16  # after which the policy must try the task unaided, before its win is imitated again
_DECAY = 0.999  # of the mean return, for each later episode


@dataclass
class KnownState:
    way: Way
    reset_seed: int
    visits: int = 0


@dataclass
class Unsolved:
    start: Start
    states: dict[str, KnownState] = field(default_factory=dict)
    restarts: int = 0


@dataclass
class Win:
    start: Start  # whose `forced` turns win
    total_reward: float
    is_demonstration: bool = False
    is_mastered: bool = False  # whether the policy does as well unaided, so that imitation would only hold it back
    imitations: int = 0  # since the policy last tried the task unaided

    @property
    def rank(self) -> tuple[float, int]:
        return self.total_reward, -len(self.start.forced)


@dataclass
class Archive:
    """Every process holds the same copy, and changes it only with what all processes have found."""

    unsolved: dict[TaskKey, Unsolved] = field(default_factory=dict)  # the oldest first
    wins: dict[TaskKey, Win] = field(default_factory=dict)  # the same
    returns: dict[str, list[float]] = field(default_factory=dict)  # each env's recent unaided returns: sum and count
    unchecked: list[str] = field(default_factory=list)  # the lines of demonstrations whose check met an outage

    def copy(self) -> "Archive":
        """Return a copy that later changes do not reach. The ways never change, so they are shared."""

        def states(task: Unsolved) -> dict[str, KnownState]:
            return {name: KnownState(each.way, each.reset_seed, each.visits) for name, each in task.states.items()}

        unsolved = {key: replace(task, states=states(task)) for key, task in self.unsolved.items()}
        wins = {key: replace(win) for key, win in self.wins.items()}
        return Archive(unsolved, wins, dict(self.returns), list(self.unchecked))

    def restarts(self, seeds: Sequence[int]) -> list[Start]:
        """Return up to one start for each tree's seed: tests of tasks that were much imitated, and then rare states."""
        due = [win.start for win in self.wins.values() if win.imitations >= IMITATIONS_PER_TEST]
        due = due[: max(len(seeds) // 2, 1) if self.unsolved else len(seeds)]
        starts = [replace(start, forced=(), seed=seed) for start, seed in zip(due, seeds, strict=False)]
        for task, seed in zip(self.unsolved.values(), seeds[len(starts) :], strict=False):
            states = list(task.states.values())
            [state] = random.Random(f"restart {seed}").choices(states, [max(each.visits, 1) ** -2 for each in states])
            starts.append(replace(task.start, seed=seed, reset_seed=state.reset_seed, turns=state.way))
        return [replace(start, is_restart=True, is_traced=True) for start in starts]

    def candidates(self, found: Iterable[Findings]) -> list[list[Win]]:
        """Return, for each new win that is worth a check, its versions in the order in which to try them."""
        candidates = []
        for each in found:
            plain = replace(each.start, turns=(), is_restart=False, is_traced=False)
            versions = [Win(replace(plain, forced=way), each.best_return) for way in each.wins]
            kept = self.wins.get(_key(each.start))
            if versions and not _masters(each, each.best_return) and (kept is None or versions[0].rank > kept.rank):
                candidates.append(versions)
        return candidates

    def add_win(self, win: Win) -> None:
        """Keep a win that has passed its check, if it has a higher return than the task's, or fewer turns."""
        key = _key(win.start)
        self.unsolved.pop(key, None)
        if key not in self.wins or win.rank > self.wins[key].rank:
            self.wins[key] = win
        if len(own := [key for key, each in self.wins.items() if not each.is_demonstration]) > MOST_WINS:
            del self.wins[next((key for key in own if self.wins[key].is_mastered), own[0])]

    def observe(self, found: Findings, room: int) -> None:
        """Take in a tree's visits and its unaided results. `room` is the number of restarts that a batch can have."""
        key = _key(found.start)
        if found.unaided and not found.start.is_restart:
            _, tries, mean_return = found.unaided
            total, count = (each * _DECAY**tries for each in self.returns.get(found.start.env, (0.0, 0.0)))
            self.returns[found.start.env] = [total + mean_return * tries, count + tries]
        if win := self.wins.get(key):
            if found.unaided or found.start.is_restart:  # a test that could not be played is not repeated at once
                win.is_mastered, win.imitations = _masters(found, win.total_reward), 0
        elif _masters(found, found.best_return):
            self.unsolved.pop(key, None)
        elif key in self.unsolved or (found.states and len(self.unsolved) < max(MOST_UNSOLVED, room)):
            self._explore(key, found)

    def lessons(self, turns: float, rng: random.Random) -> list[Win]:
        """Return wins to imitate, drawn without replacement, until they have at least this many turns."""
        wins = [win for win in self.wins.values() if not win.is_mastered and win.imitations < IMITATIONS_PER_TEST]
        # One tree can miss a rare payout, and then a sure small win looks best. The mean over many trees does not.
        wins = [win for win in wins if win.total_reward > self._mean_return(win.start.env)]
        rng.shuffle(wins)
        chosen: list[Win] = []
        while wins and turns > 0:
            chosen.append(wins.pop())
            turns -= len(chosen[-1].start.forced)
        return chosen

    def note_imitation(self, win: Win, has_won: bool) -> None:
        """Count an imitation, or forget a win that has lost its replay."""
        win.imitations += 1
        if not has_won:
            del self.wins[_key(win.start)]

    def _mean_return(self, env: str) -> float:
        total, count = self.returns.get(env, (-math.inf, 1))
        return total / count

    def _explore(self, key: TaskKey, found: Findings) -> None:
        task = self.unsolved.setdefault(key, Unsolved(replace(found.start, turns=(), is_restart=False)))
        task.restarts += found.start.is_restart
        if found.start.turns and not found.states:  # its way no longer leads there
            task.states.pop(found.start.turns[-1].state, None)
        shorter: dict[str, LinkedWay] = {}  # spelt out only for the states that stay
        for name, (visits, way) in found.states.items():
            if name not in task.states or len(way) < len(task.states[name].way):
                shorter[name] = way
            task.states.setdefault(name, KnownState((), found.start.reset_seed)).visits += visits
        # Of states with equally few visits the newest stay, or a full table would never take a new one.
        newest_first = list(reversed(task.states))
        for name in sorted(newest_first, key=lambda name: task.states[name].visits)[MOST_STATES:]:
            del task.states[name]
        for name in shorter.keys() & task.states.keys():
            task.states[name].way, task.states[name].reset_seed = tuple(shorter[name]), found.start.reset_seed
        if task.restarts >= MOST_RESTARTS or not task.states:
            del self.unsolved[key]


def _key(start: Start) -> TaskKey:
    return start.env, start.task


def _masters(found: Findings, total_reward: float) -> bool:
    """Return whether the policy, unaided, won at least half of its tries, or earned more than this on average."""
    wins, tries, mean_return = found.unaided or (0, 0, 0.0)
    return wins >= max(tries / 2, 2) or (wins > 0 and mean_return > total_reward)
