"""The tables and the picture of `docs/study.md`."""

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ..jobs import Job
from ..results import Result
from ..tables import fill, final, first_at, half_width, interval, markdown, mean_curve, mean_of_curve
from . import plan

PAGE = Path(__file__).parents[3] / "docs" / "study.md"
NAMES = {"frozenlake": "FrozenLake", "sokoban": "Sokoban", "hanoi": "Hanoi", "practice": "Practice"}
_COSTS = {"tokens": "Sampled tokens", "trained": "Trained tokens", "steps": "Env steps"}
_AXES = (*_COSTS, "step")
_SHORT = {"learning_rate": "rate", "num_generations": "leaves", "graph_prior": "prior"}

Runs = dict[str, list[Result]]  # of one environment, by method, in the order of their seeds


def write(done: Sequence[Result]) -> None:
    runs = {env: _runs(env, plan.METHODS, done) for env in plan.ENVS}
    ablated = _runs(plan.ABLATED_ENV, ("flat", "infotree-graph", *plan.ABLATIONS), done)
    tables = {"learning": _learning(runs), "cost": _cost(runs), "ablation": _ablation(ablated)}
    fill(PAGE, tables | {"tuning": _tuning(done), "noise": _noise(runs, done)})
    _draw(runs, PAGE.with_suffix(".svg"))


def shares(runs: Sequence[Result], flats: Sequence[Result]) -> dict[str, float]:
    """What the mean curve needs to reach flat's final success, over what flat's needs to first get there."""
    theirs = mean_curve(flats)
    own, flat = (first_at(curve, theirs[-1]["success"]) for curve in (mean_curve(runs), theirs))
    return {axis: own[axis] / flat[axis] if own and flat and flat[axis] else math.inf for axis in _AXES}


def _runs(env: str, methods: Sequence[str], done: Sequence[Result]) -> Runs:
    return {method: _all_of(plan.report_jobs(env, method, done), done) for method in methods}


def _all_of(jobs: list[Job], done: Sequence[Result]) -> list[Result]:
    runs = [run for job in jobs for run in plan.found([job], done)[:1]]
    if len(runs) < len(jobs):
        env, method = jobs[0]["env"], jobs[0]["method"]
        raise LookupError(f"Runs of {method} on {env} are missing. Run: python benchmarks/study.py run")
    return runs


def _shares_with_intervals(runs: list[Result], flats: list[Result]) -> dict[str, str]:
    """Each method's seeds are drawn again with replacement, and the middle 95% of the shares is kept."""
    rng = np.random.default_rng(0)
    drawn = [shares(*(rng.choice(each, len(each)) for each in (runs, flats))) for _ in range(2000)]

    def shown(share: float) -> str:
        return f"{share:.2f}" if share < math.inf else "never"

    ends = {axis: np.quantile([each[axis] for each in drawn], (0.025, 0.975), method="nearest") for axis in _AXES}
    return {
        axis: f"{shown(share)} ({' to '.join(map(shown, ends[axis]))})" if ends[axis][0] < math.inf else "never"
        for axis, share in shares(runs, flats).items()
    }


def _lead(runs: list[Result], others: list[Result]) -> str:
    gains = (mean_of_curve(run) - mean_of_curve(other) for run, other in zip(runs, others, strict=True))
    return "" if runs is others else interval(gains, "+")


def _learning(runs: dict[str, Runs]) -> str:
    rows = [["Environment", "Method", "Final success, %", "Mean of curve, %", "Over `flat`", "Over `gigpo`"]]
    for env, method in product(runs, plan.METHODS):
        own = runs[env][method]
        leads = [_lead(own, runs[env][rival]) for rival in ("flat", "gigpo")]
        start = f"{NAMES[env]}, from {100 * mean_curve(own)[0]['success']:.0f}%" * (method == "flat")
        rows.append([start, f"`{method}`", interval(map(final, own)), interval(map(mean_of_curve, own)), *leads])
    return markdown(rows)


def _cost(runs: dict[str, Runs]) -> str:
    rows = [["Environment", "Method", *_COSTS.values()]]
    for env, methods in runs.items():
        flats = methods["flat"]
        rows.append([NAMES[env], "`flat`, a whole run", *(interval(r["curve"][-1][a] for r in flats) for a in _COSTS)])
        for name in plan.METHODS[1:]:
            rows.append(["", f"`{name}`", *map(_shares_with_intervals(methods[name], flats).__getitem__, _COSTS)])
    return markdown(rows)


def _ablation(runs: Runs) -> str:
    rows = [["Variant", "Final success, %", "Mean of curve, %", "Over `infotree-graph`", "Share of flat's tokens"]]
    for name, own in runs.items():
        share = "" if name == "flat" else _shares_with_intervals(own, runs["flat"])["tokens"]
        figures = [interval(map(final, own)), interval(map(mean_of_curve, own)), _lead(own, runs["infotree-graph"])]
        rows.append([name if name in plan.ABLATIONS else f"`{name}`", *figures, share])
    return markdown(rows)


def _noise(runs: dict[str, Runs], done: Sequence[Result]) -> str:
    rows = [["Environment", "Final success, %", "Mean of curve, %", "Over `flat`", "Share of flat's updates"]]
    for env in plan.AMPLE_ENVS:
        own, flats = _all_of(plan.ample_jobs(env, done), done), runs[env]["flat"]
        figures = [interval(map(final, own)), interval(map(mean_of_curve, own)), _lead(own, flats)]
        rows.append([NAMES[env], *figures, _shares_with_intervals(own, flats)["step"]])
    return markdown(rows)


def _tuning(done: Sequence[Result]) -> str:
    rows = [["Environment", "Method", "Mean of curve at the three rates, %", "Chosen"]]
    for env, method in product(plan.ENVS, plan.LEVELS):
        by_rate = plan.tuning_runs(env, method, done).values()
        scores = "; ".join(", ".join(f"{mean_of_curve(run):.0f}" for run in runs) for runs in by_rate)
        chosen = ", ".join(
            f"{_SHORT.get(name, name)} {level:g}" for name, level in plan.tuned(env, method, done).items()
        )
        rows.append([NAMES[env] * (method == "flat"), f"`{method}`", scores, chosen])
    return markdown(rows)


def _draw(runs: dict[str, Runs], path: Path) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "study", "font.size": 10})
    figure, panels = plt.subplots(1, len(runs), figsize=(11, 3.2), layout="constrained", sharey=True)
    for panel, (env, methods) in zip(panels, runs.items(), strict=True):
        for (name, own), style in zip(methods.items(), ("--", "-", "-.", (0, (5, 1)), ":"), strict=True):
            tokens = [point["tokens"] / 1000 for point in mean_curve(own)]
            success = np.array([[100 * point["success"] for point in run["curve"]] for run in own])
            mean, half = success.mean(axis=0), half_width(success)
            [line] = panel.plot(tokens, mean, linestyle=style, label=name)
            panel.fill_between(tokens, mean - half, mean + half, color=line.get_color(), alpha=0.12, linewidth=0)
        panel.set(title=NAMES[env], xlabel="Sampled tokens, thousands", ylim=(0, 100))
    panels[0].set(ylabel="Unseen tasks solved, %")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, metadata={"Date": None})
