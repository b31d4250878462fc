"""Gymnasium's FrozenLake on 11 x 11 maps. The player sees the squares around it, and how far off the goal is."""

import itertools
import random
from collections.abc import Hashable
from functools import lru_cache, partial
from typing import Any

import gymnasium
from gymnasium.envs.toy_text.frozen_lake import FrozenLakeEnv, generate_random_map

from infotree.envs.adapters import DiscreteText

from ..learning.games import STEPS, WON, Game, distance

SIZE = 11


class FarLake(gymnasium.Wrapper):
    """A map of Gymnasium's generator, with a start and a goal whose shortest path has one of the given `lengths`."""

    uses_global_random = False

    def __init__(self, lengths: range) -> None:
        self._lengths = lengths
        super().__init__(self._lake(0))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env = self._lake(seed)
        return self.env.reset(seed=seed)

    def _lake(self, seed: int | None) -> gymnasium.Env:
        squares = _squares(self._lengths, seed)
        lake = FrozenLakeEnv(desc=[squares[row : row + SIZE] for row in range(0, SIZE**2, SIZE)], is_slippery=False)
        lake.shared_attributes = ("P", "desc", "initial_state_distrib")
        return gymnasium.wrappers.TimeLimit(lake, 30)


@lru_cache(maxsize=4096)  # finding a far goal takes as long as playing an episode
def _squares(lengths: range, seed: int | None) -> str:
    rng = random.Random(seed)
    ice = "".join(generate_random_map(SIZE, 0.8, seed)).replace("S", "F").replace("G", "F")
    while True:
        start, goal = rng.sample(range(SIZE**2), 2)
        squares = "".join("S" if n == start else "G" if n == goal else each for n, each in enumerate(ice))
        if distance.__wrapped__(HARD, (squares.encode(), divmod(start, SIZE))) in lengths:
            return squares


def _make(lengths: range) -> gymnasium.Env:
    return DiscreteText(FarLake(lengths), list(STEPS), "Reach the goal, and avoid H and the edge, #.", _describe)


def _position(env: Any) -> Any:
    return env.unwrapped.desc.tobytes(), divmod(int(env.unwrapped.s), SIZE)


def _describe(env: Any, _: Any) -> str:
    squares, (row, column) = _position(env)

    def square(r: int, c: int) -> str:
        return "#" if not (0 <= r < SIZE and 0 <= c < SIZE) else "H" if squares[SIZE * r + c] == ord("H") else "_"

    around = "".join(square(row + r, column + c) for r, c in itertools.product((-1, 0, 1), repeat=2) if r or c)
    goal_row, goal_column = divmod(squares.index(b"G"), SIZE)
    return f"{around}\ngoal down {goal_row - row}\ngoal right {goal_column - column}\n"


def _slide(position: Any, move: str) -> Hashable | None:
    squares, place = position
    row, column = (min(max(at + step, 0), SIZE - 1) for at, step in zip(place, STEPS[move], strict=True))
    return {ord("H"): None, ord("G"): WON}.get(squares[SIZE * row + column], (squares, (row, column)))


_RULES = _position, _slide, tuple(STEPS), r"[#H_](?=[#H_]*\n)\n?", 1
EASY = Game(partial(_make, range(1, 5)), *_RULES)
HARD = Game(partial(_make, range(14, 21)), *_RULES)
