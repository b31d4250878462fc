"""How much of the time that sequential rounds add over flat rollouts Speculative Expansion removes.

python benchmarks/speculation.py [--json]

Only the tools take time. The agent makes four calls and wins by chance, and each call sleeps for a lognormal time.
"""

import argparse
import json
import random
import statistics
import time
from typing import Any

import numpy as np

from infotree import Task, ToolEnv, tool, tool_call
from infotree.agents.loop import Context, Episode, Step, with_result
from infotree.search import Strategy, TreeSearch
from infotree.search.records.tallies import summarise, tally

CALLS = 4
STRATEGIES = {
    "flat": Strategy.preset("flat"),
    "sequential": Strategy.preset("infotree"),
    "speculative": Strategy.preset("infotree", max_staleness=2),
}


class SlowEnv(ToolEnv):
    def load_tasks(self) -> list[Task]:
        return [Task(id="1", prompt="Wait.")]

    @tool
    def wait(self, seconds: float) -> str:
        """Wait.

        Args:
            seconds: How long.
        """
        time.sleep(seconds)
        return "Done."

    def grade(self, task: Task, answer: str) -> bool:
        return answer == "win"


class Waiter:
    policy = None

    def __init__(self, median: float, sigma: float) -> None:
        self.median, self.sigma = median, sigma

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        return Context((), (), 1)

    def take_turn(self, episode: Episode) -> Any:
        last, rng = episode.context.last, episode.rng
        call = tool_call("wait", seconds=self.median * min(rng.lognormvariate(0, self.sigma), 100))
        action = call if last.tool_calls < CALLS else "win" if rng.random() < 0.3 else "lose"
        step = Step(*(yield lambda: episode.step(action)))
        turn = with_result(episode.context.new_turn(action, ids=(0,), logprobs=(0.0,), entropies=(rng.random(),)), step)
        episode.context = episode.context.after(turn)
        return turn


def measure(trees: int, median: float, sigma: float, steps: int) -> dict[str, Any]:
    seconds: dict[str, list[float]] = {name: [] for name in STRATEGIES}
    grown = []
    for step in range(steps):
        for name, strategy in STRATEGIES.items():
            search, start = TreeSearch(Waiter(median, sigma), strategy, 16 * trees, 16 * trees), time.perf_counter()
            grown += search.grow(SlowEnv(), [0] * trees, seed=step)
            seconds[name].append(time.perf_counter() - start)

    def removed(picks: list[int] | range) -> float:
        flat, sequential, speculative = (sum(times[pick] for pick in picks) for times in seconds.values())
        return (sequential - speculative) / (sequential - flat)

    rng = random.Random(0)
    interval = np.percentile([removed(rng.choices(range(steps), k=steps)) for _ in range(1000)], [2.5, 97.5])
    return {name: round(statistics.mean(times), 3) for name, times in seconds.items()} | {
        "removed": round(removed(range(steps)), 3),
        "interval": interval.round(2).tolist(),
        "acceptance_rate": round(summarise(tally(grown))["tree/acceptance_rate"], 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", type=int, default=8, help="in a step")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--median", type=float, default=0.03, help="of a call, in seconds; at most 100 times this")
    parser.add_argument("--sigma", type=float, nargs="+", default=[1.0, 1.5])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    results = {}
    for sigma in options.sigma:
        results[f"sigma {sigma}"] = measure(options.trees, options.median, sigma, options.steps)
        print(f"sigma {sigma}", results[f"sigma {sigma}"], flush=True)
    if options.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
