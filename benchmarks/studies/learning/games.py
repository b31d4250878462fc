"""The study's games, as their authors wrote them, with what a warm start needs: each one's moves and a solver."""

import functools
import re
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium
from gymnasium.envs.toy_text.frozen_lake import FrozenLakeEnv, generate_random_map

import infotree  # noqa: F401  # registers the ids
from infotree.envs.adapters import DiscreteText

WON = "won"
STEPS = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


@dataclass(frozen=True)
class Game:
    make: Callable[[], Any]
    position: Callable[[Any], Hashable]  # of the environment that `make` gave
    after: Callable[[Any, str], Hashable | None]  # a position after a move; None if that loses or is not allowed
    moves: tuple[str, ...]
    tokens: str  # a pattern for the pieces of a board. Any other line is one token.
    history_turns: int

    def state_key(self, env: Any) -> Hashable:
        """TextArena ends a game at the second bad move in a row, so the first is part of the state."""
        inner = getattr(env.unwrapped, "env", None)
        return self.position(env), inner and inner.state.error_count

    def best_moves(self, position: Hashable) -> list[str]:
        """Those that start a shortest solution; none if there is none."""
        lengths = {move: distance(self, self.after(position, move)) for move in self.moves}
        return [move for move, length in lengths.items() if length == min(lengths.values()) < float("inf")]


@functools.lru_cache(maxsize=100_000)
def distance(game: Game, start: Hashable | None) -> float:
    queue, seen = deque([(start, 0)]), {start, None}
    while queue and start is not None:
        position, length = queue.popleft()
        if position == WON:
            return length
        for following in {game.after(position, move) for move in game.moves} - seen:
            seen.add(following)
            queue.append((following, length + 1))
    return float("inf")


class RandomLake(gymnasium.Wrapper):
    """Gymnasium's FrozenLake, on the map that its own generator draws from the seed."""

    def __init__(self) -> None:
        super().__init__(self._lake(0))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.env = self._lake(seed)
        return self.env.reset(seed=seed)

    @staticmethod
    def _lake(seed: int | None) -> gymnasium.Env:
        lake = FrozenLakeEnv("ansi", generate_random_map(5, 0.75, seed), is_slippery=False)
        lake.shared_attributes = ("P", "desc", "initial_state_distrib")
        return gymnasium.wrappers.TimeLimit(lake, 16)


def _lake() -> gymnasium.Env:
    return DiscreteText(RandomLake(), list(STEPS), "Reach G and avoid H.")


def _on_the_lake(env: Any) -> Hashable:
    lake = env.unwrapped
    return lake.desc.tobytes(), divmod(int(lake.s), lake.ncol)


def _slide(position: Any, move: str) -> Hashable | None:
    squares, place = position
    row, column = (min(max(at + step, 0), 4) for at, step in zip(place, STEPS[move], strict=True))
    return {ord("H"): None, ord("G"): WON}.get(squares[5 * row + column], (squares, (row, column)))


def _in_the_room(env: Any) -> Hashable:
    game = env.unwrapped.env
    [box] = squares((game.room_state == 3) | (game.room_state == 4))
    [goal] = squares(game.room_fixed == 2)
    return frozenset(squares(game.room_fixed != 0)), goal, tuple(map(int, game.player_position)), box


def squares(mask: Any) -> Iterable[tuple[int, int]]:
    return zip(*(axis.tolist() for axis in mask.nonzero()), strict=True)


def _push(position: Any, move: str) -> Hashable | None:
    floor, goal, (row, column), box = position
    down, right = STEPS[move.strip("[]")]
    player = row + down, column + right
    box = (box[0] + down, box[1] + right) if player == box else box
    return None if not {player, box} <= floor else WON if box == goal else (floor, goal, player, box)


def _towers(env: Any) -> Hashable:
    return tuple(map(tuple, env.unwrapped.env.state.game_state["towers"].values()))


def _lift(position: Any, move: str) -> Hashable | None:
    towers, (source, target) = list(position), ("ABC".index(name) for name in re.findall("[ABC]", move))
    if not towers[source] or (towers[target] and towers[target][-1] < towers[source][-1]):
        return None
    towers[source], towers[target] = towers[source][:-1], towers[target] + towers[source][-1:]
    return tuple(towers) if towers[0] or towers[1] else WON


def textarena(game: str, **options: Any) -> Callable[[], Any]:
    return functools.partial(gymnasium.make, "InfoTree/TextArena-v0", game=game, disable_env_checker=True, **options)


# TextArena answers a bad move without the board, so there two turns stay in view.
GAMES = {
    "frozenlake": Game(_lake, _on_the_lake, _slide, tuple(STEPS), r"(?:\[[SFHG]\]|[SFHG](?![a-z ]))\n?", 1),
    "sokoban": Game(
        textarena("Sokoban-v0", dim_room=(6, 6), num_boxes=1, max_turns=8),
        _in_the_room,
        _push,
        tuple(f"[{move}]" for move in STEPS),
        r"You are solving[\s\S]*?Board:\n\n|Current Board:\n\n|(?:^# )?[#_OXPS√] (?:#\n)?",
        2,
    ),
    "hanoi": Game(
        textarena("TowerOfHanoi-v0", num_disks=4, max_turns=24),
        _towers,
        _lift,
        tuple(f"[{a} {b}]" for a in "ABC" for b in "ABC" if a != b),
        r"You are playing[\s\S]*?Board: \n",
        2,
    ),
}
