"""Variants of the archive, which the study tried and the product does not offer."""

import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

from infotree.search.archive import store
from infotree.search.archive.findings import Findings
from infotree.search.starts import Start
from infotree.train.archive import training

from . import babyai, tasks


class OnlyWins(store.Archive):
    """The control. It keeps no state of an unsolved task, so every tree starts at a prompt."""

    def _explore(self, key: store.TaskKey, found: Findings) -> None:
        pass


@dataclass
class AlongWins(store.Archive):
    """Half of the restarts begin on a kept win, earlier after a success and later after a failure."""

    cuts: dict[store.TaskKey, int] = field(default_factory=dict)  # how many of a win's turns are played first

    def restarts(self, seeds: Sequence[int]) -> list[Start]:
        wins = {key: win for key, win in self.wins.items() if not win.is_mastered and len(win.start.forced) > 1}
        keys = random.Random(sum(seeds)).sample(list(wins), min(len(seeds) // 2, len(wins)))
        starts = []
        for key, seed in zip(keys, seeds, strict=False):
            way = wins[key].start.forced
            self.cuts[key] = min(max(self.cuts.get(key, len(way) // 2), 1), len(way) - 1)
            start = replace(wins[key].start, seed=seed, turns=way[: self.cuts[key]], forced=())
            starts.append(replace(start, is_restart=True, is_traced=True))
        return starts + super().restarts(seeds[len(starts) :])

    def observe(self, found: Findings, room: int) -> None:
        if found.start.turns and (key := (found.start.env, found.start.task)) in self.cuts:
            self.cuts[key] += -2 if found.wins else 2
        else:
            super().observe(found, room)


_WITH_FULL_KEYS = {
    "babyai": replace(tasks.TASKS["babyai"], state_key=babyai.observation_and_doors),
    "sokoban": replace(tasks.TASKS["sokoban"], state_key=tasks.SOKOBAN.state_key),
}
# What each design puts in place of a name of the product.
DESIGNS: dict[str, list[tuple[Any, str, Any]]] = {
    "no restarts": [(training, "Archive", OnlyWins)],
    "more imitation": [(training, "_IMITATED_SHARE", 1.0), (store, "IMITATIONS_PER_TEST", 64)],
    "more exploring": [
        (training.ArchiveTraining, "restart_share", 0.8),
        (store, "MOST_STATES", 2048),
        (store, "MOST_RESTARTS", 128),
    ],
    "restarts along wins": [(training, "Archive", AlongWins)],
    "a full state key": [(tasks, "TASKS", _WITH_FULL_KEYS)],
}


@contextmanager
def design(name: str | None) -> Iterator[None]:
    """Make the trainers that are built and run inside this block use that design."""
    with ExitStack() as stack:
        for change in DESIGNS[name] if name else ():
            stack.enter_context(patch.object(*change))
        yield
