"""How often `explain` names the right turn, and what that costs beside a scan of every turn.

Each case is 200 lost episodes of 30 turns, in an environment where the chance of winning after each turn is known.
Run it from the repository's root as `python -m benchmarks.explain`.
"""

import argparse
import itertools
import json
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

from infotree.evaluation import explain
from infotree.search import load_trees
from tests.evaluation.corridor import corridor, half_unless_it_slips, save_losses, walker

TURNS = 30


def planted(seed: int, turn: int) -> bool:
    return turn == seed % TURNS + 1


# Each case has the percentage of wins after some number of slips, and the turns at which the saved episode slips.
CASES: dict[str, tuple[Callable[[int], float], Callable[[int, int], bool]]] = {
    "50% to 0": (half_unless_it_slips, planted),
    "always 0": (lambda slips: 0, planted),
    "always 3%": (lambda slips: 3, planted),
    "80% to 15%": (lambda slips: 15 if slips else 80, planted),
    "20% to 0": (lambda slips: 0 if slips else 20, planted),
    "60% to 0 evenly": (lambda slips: 60 - 2 * slips, lambda seed, turn: True),
}


def scan_to_match(accuracy: float) -> dict[str, float]:
    """Return the exact cost of the smallest scan of "50% to 0" that is as accurate, and of the next smaller one.

    The scan plays as many rollouts from every state, and names the turn after the last state that won. It is told
    that there is such a turn and that nothing wins after it, so no rule does better with the same rollouts.
    """
    accuracies = ((n, 1 - 0.5**n * (TURNS - 1) / TURNS) for n in itertools.count(1))
    rollouts, reached = next(each for each in accuracies if each[1] >= min(accuracy, 0.995))
    one_pass = TURNS * (TURNS + 1) // 2
    return {"accuracy": round(reached, 3), "turns": rollouts * one_pass, "next_smaller": (rollouts - 1) * one_pass}


def measure(case: str, episodes: int) -> dict[str, Any]:
    percent, slips_at = CASES[case]
    with tempfile.TemporaryDirectory() as name:
        env = corridor(TURNS, percent, episodes)
        run = save_losses(Path(name), env, slips_at)
        seeds = {tree.task_id: int(tree.prompt.rstrip(".")) for tree in load_trees(run)}
        found = explain(run, walker(TURNS), env)
    right = fmean(each.turn == seeds[each.task_id] % TURNS + 1 for each in found)
    covered = [
        probe.low - 1e-9
        <= percent(sum(slips_at(seeds[each.task_id], n + 1) for n in range(probe.turn))) / 100
        <= probe.high + 1e-9
        for each in found
        for probe in each.probes
    ]
    result = {
        "case": case,
        "verdicts": Counter(each.verdict for each in found),
        "planted_turn_named": right,
        "sampled_turns": fmean(each.sampled_turns for each in found),
        "intervals_that_hold": round(fmean(covered), 3),
    }
    return result | ({"scan": scan_to_match(right)} if case == "50% to 0" else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    for case in options.cases:
        print(json.dumps(measure(case, options.episodes)), flush=True)
