"""BabyAI's levels as text: the mission, what the agent carries, and where each object lies from its point of view."""

import contextlib
import io
import os
import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import gymnasium

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

from minigrid.core.constants import DIR_TO_VEC
from minigrid.utils.baby_ai_bot import BabyAIBot

from infotree.envs.adapters import DiscreteText

from ..learning.games import WON, Game

MOVES = ("left", "right", "forward", "pickup", "drop", "toggle", "done")
_FINISHING_MOVE = {"pick": "pickup", "open": "toggle"}  # "go to" is done as soon as the agent faces its target


class Levels(gymnasium.Wrapper):
    """One of the named levels, by the seed. A win pays 1, where BabyAI's own reward falls with each step."""

    uses_global_random = False

    def __init__(self, names: tuple[str, ...], turns: int) -> None:
        self._names, self._turns = names, turns
        super().__init__(self._level(0))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env = self._level(seed or 0)
        with contextlib.redirect_stdout(io.StringIO()):  # it prints each layout that it rejects
            return self.env.reset(seed=seed)

    def step(self, action: int) -> Any:
        observation, reward, terminated, truncated, _ = self.env.step(action)
        return observation, float(reward > 0), terminated, truncated, {}

    def _level(self, seed: int) -> gymnasium.Env:
        name = self._names[seed % len(self._names)]
        return gymnasium.wrappers.TimeLimit(gymnasium.make(f"BabyAI-{name}-v0").unwrapped, self._turns)


def _make(names: tuple[str, ...], turns: int) -> gymnasium.Env:
    return DiscreteText(Levels(names, turns), MOVES, "Do the mission.", _describe)


def _objects(level: Any) -> list[tuple[str, tuple[int, int]]]:
    cells = ((cell, divmod(n, level.width)[::-1]) for n, cell in enumerate(level.grid.grid))
    return sorted((cell.type, place) for cell, place in cells if cell and cell.type != "wall")


def _describe(env: Any, _: Any) -> str:
    level = env.unwrapped
    verb, noun = re.match(r"(\w+).* (\w+)$", level.mission).groups()  # type: ignore[union-attr]
    lines = [f"mission {verb}", noun, f"carrying {level.carrying.type if level.carrying else 'nothing'}"]
    for name, place in _objects(level):
        offset = [at - own for at, own in zip(place, level.agent_pos, strict=True)]
        lines += [name, f"ahead {level.dir_vec @ offset}", f"aside {level.right_vec @ offset}"]
    return "".join(f"{line}\n" for line in lines)


def observation_and_doors(env: Any, observation: str) -> Hashable:
    """Return a state key that has what the text leaves out: whether each door is open."""
    return observation, tuple(cell.is_open for cell in env.unwrapped.grid.grid if cell and cell.type == "door")


def _position(env: Any) -> Hashable:
    level = env.unwrapped
    floor = frozenset(divmod(n, level.width)[::-1] for n, cell in enumerate(level.grid.grid) if cell is None)
    return level.mission.split()[0], floor, tuple(_objects(level)), tuple(map(int, level.agent_pos)), level.agent_dir


def _after(position: Any, move: str) -> Hashable | None:
    """Return the position after a move, in a level with one object."""
    verb, floor, objects, place, direction = position
    [(_, target)] = objects
    direction = (direction + {"left": -1, "right": 1}.get(move, 0)) % 4

    def front() -> tuple[int, int]:
        return place[0] + int(DIR_TO_VEC[direction][0]), place[1] + int(DIR_TO_VEC[direction][1])

    place = front() if move == "forward" and front() in floor else place
    has_won = front() == target and move == _FINISHING_MOVE.get(verb, move)
    return WON if has_won else (verb, floor, objects, place, direction)


def solution(env: Any) -> list[str]:
    """Play the level with BabyAI's own bot, and return its moves."""
    bot, moves, is_over = BabyAIBot(env.unwrapped), [], False
    while not is_over:
        moves.append(MOVES[bot.replan()])
        _, _, terminated, truncated, _ = env.step(moves[-1])
        is_over = terminated or truncated
    return moves


_RULES = _position, _after, MOVES, "(?!)", 1
EASY = Game(partial(_make, ("GoToObj", "OneRoomS8", "OpenRedDoor"), 20), *_RULES)
HARD = Game(partial(_make, ("UnlockPickup",), 48), *_RULES)
