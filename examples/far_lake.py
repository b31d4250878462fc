"""A hard task: the tutorial's lake, with the goal five or six moves away. Run this file to print demonstrations."""

import json
from collections import deque
from itertools import count

from lake import MOVES, lake

from infotree.envs.adapters import TextEnv


def shortest_route(tiles: str) -> list[str]:
    """Return the moves from the start to the goal, or none if holes block the way."""
    ice = {divmod(place, 4) for place, tile in enumerate(tiles) if tile in "FG"}
    queue = deque([(divmod(tiles.index("S"), 4), [])])
    while queue:
        (row, column), route = queue.popleft()
        if tiles[4 * row + column] == "G":
            return route
        for move, (down, right) in MOVES.items():
            if (square := (row + down, column + right)) in ice:
                ice.remove(square)
                queue.append((square, [*route, move]))
    return []


def far_routes(split: str) -> dict[int, list[str]]:
    """Return the seeds of 40 different maps, each with its route. The splits "train" and "test" share no map."""
    env, seeds, maps = lake(), count(), {}
    while len(maps) < 80:
        env.reset(seed=(seed := next(seeds)))
        tiles = env.unwrapped.desc.tobytes().decode()
        if len(route := shortest_route(tiles)) in (5, 6):
            maps.setdefault(tiles, (seed, route))
    found = list(maps.values())
    return dict({"train": found[:40], "test": found[40:]}[split])


def train() -> TextEnv:
    return TextEnv(lake(), seeds=list(far_routes("train")), max_turns=6)


def test() -> TextEnv:
    return TextEnv(lake(), seeds=list(far_routes("test")), max_turns=6)


if __name__ == "__main__":
    for seed, route in list(far_routes("train").items())[:20]:
        messages = [{"role": "assistant", "content": move} for move in route]
        print(json.dumps({"task_id": f"seed-{seed}", "messages": messages}))
