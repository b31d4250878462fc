"""DPS (Mao et al. 2026): train on the tasks whose next group is likeliest to be mixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from infotree.search.tree import Tree

ALL_WRONG, MIXED, ALL_RIGHT = range(3)
_CANDIDATES = 8  # tasks that are drawn for each task that is chosen
_DECAY = 0.5


@dataclass
class LikelyMixed:
    """A task chooser that keeps, for each task seen, a belief about its state and counts of its state transitions."""

    state: dict[str, Any] = field(default_factory=lambda: {"tasks": [], "beliefs": [], "counts": []})

    def choose(self, draw: Callable[[int], list[int]], count: int) -> list[int]:
        chances = dict(zip(self.state["tasks"], _predict(*self._arrays())[:, MIXED].round(12), strict=True))
        best = sorted(dict.fromkeys(draw(_CANDIDATES * count)), key=lambda task: -chances.get(task, round(1 / 3, 12)))
        return [best[place % len(best)] for place in range(count)]

    def report(self, tree: Tree, task: int) -> tuple[int, int] | None:
        if not tree.leaves:
            return None
        return task, MIXED if tree.is_mixed else ALL_RIGHT if tree.better_leaves else ALL_WRONG

    def learn(self, reports: Sequence[tuple[int, int] | None]) -> None:
        seen, (beliefs, counts) = dict(filter(None, reports)), self._arrays()
        places = {task: place for place, task in enumerate(dict.fromkeys([*self.state["tasks"], *seen]))}
        new = len(places) - len(beliefs)
        beliefs = np.concatenate([beliefs, np.full((new, 3), 1 / 3)])
        counts = np.concatenate([counts, np.ones((new, 3, 3))])
        later, counts = _predict(beliefs, counts), 1 + _DECAY * (counts - 1)
        for task, state in seen.items():
            counts[places[task], :, state] += beliefs[places[task]]
            later[places[task]] = np.eye(3)[state]
        self.state = {"tasks": list(places), "beliefs": later.tolist(), "counts": counts.tolist()}

    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.reshape(self.state["beliefs"], (-1, 3)), np.reshape(self.state["counts"], (-1, 3, 3))


def _predict(beliefs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.einsum("ti,tij->tj", beliefs, counts / counts.sum(axis=2, keepdims=True))
