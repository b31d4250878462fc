"""Time a 16-leaf Python tree on Docker beside starting four containers that do nothing."""

import argparse
import json
import os
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from infotree.executors import DockerExecutor, Sandbox
from infotree.executors.docker.engine import owner_labels

LEAVES = 16
SETUP = "import numpy as np, sympy as sp; path = []"
TURN = "path.append(sp.factorint(2024 + len(path))); open('notes', 'a').write(str(np.arange(10).sum())); len(path)"


def run(sandbox: Sandbox, code: str) -> str:
    if (result := sandbox.run("python", code, 60)).status != "ok":
        raise RuntimeError(result.output)
    return result.output


def grow_tree(executor: DockerExecutor, stack: ExitStack) -> None:
    """A full binary tree, with a fork and a call for each of its 30 edges."""
    root = stack.enter_context(executor.start())
    run(root, SETUP)
    level, depth = [root], 0
    while len(level) < LEAVES:
        snapshots = [stack.enter_context(sandbox.snapshot()) for sandbox in level]
        level, depth = [stack.enter_context(each.fork()) for each in snapshots for _ in range(2)], depth + 1
        if {run(sandbox, TURN) for sandbox in level} != {f"{depth}\n"}:
            raise RuntimeError("the branches did not keep their own state")


def start_four(api: Any, image: str, stack: ExitStack) -> None:
    """One after another, with the bare SDK, no network and no interpreter."""
    for _ in range(4):
        host = api.create_host_config(network_mode="none", auto_remove=True)
        container = api.create_container(image, ["sleep", "60"], host_config=host, labels=owner_labels())
        stack.callback(api.remove_container, container, force=True)
        api.start(container)


def milliseconds(action: Callable[[ExitStack], object]) -> float:
    with ExitStack() as cleanup:  # which is not timed, on either side
        begun = time.perf_counter()
        action(cleanup)
        return (time.perf_counter() - begun) * 1000


def measure(rounds: int) -> dict[str, Any]:
    with DockerExecutor() as warm:
        warm.check()  # builds the images
        api, image = warm.engine.api, warm.engine.image("python")
        actions: dict[str, Callable[[ExitStack], object]] = {
            "four_containers_ms": lambda stack: start_four(api, image, stack),
            "tree_in_new_container_ms": lambda stack: grow_tree(stack.enter_context(DockerExecutor()), stack),
            "tree_in_reused_container_ms": lambda stack: grow_tree(warm, stack),
        }
        samples = [{name: milliseconds(action) for name, action in actions.items()} for _ in range(rounds)]
    figures = {name: round(statistics.median(each[name] for each in samples)) for name in actions}
    ratios = {
        f"{kind}_over_four": round(figures[f"tree_in_{kind}_container_ms"] / figures["four_containers_ms"], 2)
        for kind in ("new", "reused")
    }
    return {**figures, **ratios, "target": "below 1", "rounds": rounds, "load": round(os.getloadavg()[0], 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="the figures are medians (default: %(default)s)")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    figures = measure(options.rounds)
    print(json.dumps(figures) if options.json else "\n".join(f"{name:30}{value}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
