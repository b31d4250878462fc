"""Puts one strategy through all the processes, and words the result."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from infotree.search import Strategy
from infotree.search.strategies.options import UnusedOptionsError

from ..results import Result
from ..tables import markdown
from .cases import HAND_MADE, random_process
from .measure import Update, bound_for, measure
from .processes import Process

HAND_MADE_FACTOR = 8  # a hand-made process gets this many times the trees of a random one


def preset_for(name: str) -> Callable[[Process], Strategy]:
    """Return a function that gives the preset for a process, with speculation where both have it."""

    def strategy(process: Process) -> Strategy:
        try:
            return Strategy.preset(name, max_staleness=2 * process.speculates)
        except UnusedOptionsError:
            return Strategy.preset(name)

    return strategy


def judge(strategy_for: Callable[[Process], Strategy], processes: int, trees: int) -> Result:
    """Return the counts of comparisons, and every update that points the wrong way."""
    cases = [(name, process, HAND_MADE_FACTOR * trees) for name, process in HAND_MADE.items()]
    cases += [(f"random {seed}", random_process(seed), trees) for seed in range(processes)]
    updates = [
        (name, update)
        for name, process, count in cases
        for update in measure(process, strategy_for(process), count, seed=name)
    ]
    bound = bound_for(len(updates))
    ties = [update.mean / update.error for _, update in updates if update.error and not update.advantage]
    return {
        "comparisons": len(updates),
        "bound": round(bound, 2),
        "unequal": sum(bool(update.advantage) for _, update in updates),
        "clearly_right": sum(update.is_clearly_right(bound) for _, update in updates),
        # Near 1 without bias. It also shows a bias that is too small for any one comparison to find.
        "tie_mean_square": round(sum(z * z for z in ties) / max(len(ties), 1), 2),
        "wrong": [{"case": name} | _rounded(update) for name, update in updates if update.is_wrong(bound)],
    }


def describe(result: Result) -> str:
    lines = [
        f"{result['strategy']}: {len(result['wrong'])} of {result['comparisons']} updates are wrong by more than "
        f"{result['bound']} standard errors. Of {result['unequal']} for unequal moves, {result['clearly_right']} are "
        f"right by that much. Equal moves have a mean squared z-score of {result['tie_mean_square']}."
    ]
    lines += [
        f"  {each['case']}, state {each['state']!r}, move {each['move']}: the exact advantage is "
        f"{each['advantage']:+.3g}, and the mean update {_size(each)}."
        for each in result["wrong"]
    ]
    return "\n".join(lines)


def table(results: Sequence[Result]) -> str:
    rows = [["Preset", "Random processes failed", "Equal moves, mean z²", "Hand-made processes failed: mean update"]]
    for result in results:
        failed = {each["case"] for each in result["wrong"]} - set(HAND_MADE)
        wrong = sorted((each for each in result["wrong"] if each["case"] in HAND_MADE), key=_z_score, reverse=True)
        named = [f"{each['case']}: {_size(each)}" for each in wrong[:3]]
        named += [f"and {len(wrong) - 3} more"] * (len(wrong) > 3)
        counts = f"{len(failed)} of {result['processes']}", f"{result['tie_mean_square']:.1f}"
        rows.append([f"`{result['strategy']}`", *counts, "; ".join(named) or "None"])
    return markdown(rows)


def _rounded(update: Update) -> dict[str, Any]:
    return {name: float(f"{each:.3g}") if isinstance(each, float) else each for name, each in asdict(update).items()}


def _size(update: dict[str, Any]) -> str:
    return f"{update['mean']:+.2f} ± {update['error']:.2f}"


def _z_score(update: dict[str, Any]) -> float:
    return abs(update["mean"]) / update["error"]
