"""The three hard tasks, each with a solver and a model that has seen only its easy levels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from infotree.agents import Agent, ChatFormat, TransformersPolicy
from infotree.envs.adapters import TextEnv
from infotree.search import Strategy, TreeSearch

from ..learning import games, plan, warm_starts
from . import babyai, lake

MODELS = Path(__file__).with_name("models")


@dataclass(frozen=True)
class HardTask:
    game: games.Game
    solve: Callable[[Any], list[str]]  # gives winning moves for an environment that was just reset, and may step it
    model: Path
    state_key: Any


def _shortest(game: games.Game, env: Any) -> list[str]:
    position, moves = game.position(env), []
    while position != games.WON and (best := game.best_moves(position)):
        moves.append(best[0])
        position = game.after(position, best[0])
    return moves


def _two_boxes(env: Any) -> Hashable:
    room = env.unwrapped.env
    floor, goals = (frozenset(games.squares(mask)) for mask in (room.room_fixed != 0, room.room_fixed == 2))
    boxes = frozenset(games.squares((room.room_state == 3) | (room.room_state == 4)))
    return floor, goals, tuple(map(int, room.player_position)), boxes


def _push(position: Any, move: str) -> Hashable | None:
    floor, goals, (row, column), boxes = position
    down, right = games.STEPS[move.strip("[]")]
    player, beyond = (row + down, column + right), (row + 2 * down, column + 2 * right)
    if player not in floor or (player in boxes and beyond not in floor - boxes):
        return None
    boxes = boxes - {player} | {beyond} if player in boxes else boxes
    return games.WON if boxes == goals else (floor, goals, player, boxes)


_make_sokoban = games.textarena("Sokoban-v0", dim_room=(6, 6), num_boxes=2, max_turns=24)
SOKOBAN = replace(games.GAMES["sokoban"], make=_make_sokoban, position=_two_boxes, after=_push)
TASKS = {
    "lake": HardTask(lake.HARD, partial(_shortest, lake.HARD), MODELS / "lake", "observation"),
    "babyai": HardTask(babyai.HARD, babyai.solution, MODELS / "babyai", "observation"),
    # Its easy level, with one box, is a task of the other study. It goes without a state key.
    "sokoban": HardTask(SOKOBAN, partial(_shortest, SOKOBAN), plan.MODELS / "sokoban", None),
}
# The easy game, the teacher's episodes, how often it moves at random, and the steps of imitation.
RECIPES = {"lake": (lake.EASY, 2000, 0.5, 1000), "babyai": (babyai.EASY, 1500, 0.5, 1500)}


def write_model(name: str) -> None:
    easy, episodes, blunders, steps = RECIPES[name]
    warm_starts.imitate(easy, TASKS[name].model, episodes, [(blunders, steps)], also_reads=TASKS[name].game)


def solver_success(name: str, count: int) -> float:
    """Return the share of the first tasks that the solver wins, when its moves are played in a fresh episode."""
    task, wins = TASKS[name], 0
    env = TextEnv(task.game.make(), range(count))
    for index in range(count):
        env.reset(options={"index": index})
        moves = task.solve(env.env)
        env.reset(options={"index": index})
        for move in moves:
            _, _, terminated, truncated, info = env.step(move)
            if terminated or truncated:
                wins += bool(info["is_success"])
                break
    return wins / count


def model_success(name: str, game: games.Game, count: int) -> float:
    """Return the starting model's success rate on the first tasks of a game, with one episode each."""
    policy = TransformersPolicy.load(str(TASKS[name].model))
    agent = Agent(policy, ChatFormat(policy.tokenizer), 4096, history_turns=game.history_turns)
    trees = TreeSearch(agent, Strategy.preset("flat", 1), threads=1).grow(
        TextEnv(game.make(), range(count)), range(count)
    )
    return sum(tree.leaves[0].turn.is_win for tree in trees) / count
