"""Time calls and forks on a Ray cluster beside the same executor without Ray.

It joins the cluster that RAY_ADDRESS names. To run it on a throwaway cluster that has no network, as root:

    python -m tests.executors.ray.namespace python benchmarks/ray_calls.py
"""

import argparse
import json
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

from infotree.executors import LocalExecutor, RayExecutor, Sandbox

TARGET_MS = 5


def call(sandbox: Sandbox) -> None:
    if (result := sandbox.run("python", "6 * 7", 60)).output != "42\n":
        raise RuntimeError(result.output)


def fork(sandbox: Sandbox) -> None:
    """Take a snapshot, fork it and close both, which is four requests."""
    with sandbox.snapshot() as snapshot:
        snapshot.fork().close()


def milliseconds(action: Callable[[Sandbox], None], sandbox: Sandbox) -> float:
    begun = time.perf_counter()
    action(sandbox)
    return (time.perf_counter() - begun) * 1000


def measure(rounds: int) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    with LocalExecutor() as local, RayExecutor(worker=LocalExecutor()) as ray:
        here, there = local.start(), ray.start()
        for action in (call, fork):
            # The two sides take turns, so that they share any change in the machine's load. The first ten warm up.
            pairs = [(milliseconds(action, here), milliseconds(action, there)) for _ in range(10 + rounds)][10:]
            without, with_ray = (statistics.median(side) for side in zip(*pairs, strict=True))
            figures |= {
                f"{action.__name__}_local_ms": round(without, 2),
                f"{action.__name__}_ray_ms": round(with_ray, 2),
                f"{action.__name__}_added_ms": round(with_ray - without, 2),
                f"{action.__name__}_ratio": round(with_ray / without, 2),
            }
    target = f"call_added_ms below {TARGET_MS}"
    return {**figures, "target": target, "rounds": rounds, "load": round(os.getloadavg()[0], 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=500, help="the figures are medians (default: %(default)s)")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    figures = measure(options.rounds)
    print(json.dumps(figures) if options.json else "\n".join(f"{name:18}{value}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
