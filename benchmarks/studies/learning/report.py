"""The tables and the picture of `docs/study.md`."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

from ..figures import draw_curves
from ..results import Result, all_of
from ..tables import fill, final, interval, markdown, mean_curve, mean_of_curve, shares_with_intervals
from . import plan

PAGE = Path(__file__).parents[3] / "docs" / "study.md"
NAMES = {"frozenlake": "FrozenLake", "sokoban": "Sokoban", "hanoi": "Hanoi", "practice": "Practice"}
_COSTS = {"tokens": "Sampled tokens", "trained": "Trained tokens", "steps": "Env steps"}
_SHORT = {"learning_rate": "rate", "num_generations": "leaves", "graph_prior": "prior"}

Runs = dict[str, list[Result]]  # of one environment, by method, in the order of their seeds


def write(done: Sequence[Result]) -> None:
    runs = {env: _runs(env, plan.METHODS, done) for env in plan.ENVS}
    ablated = _runs(plan.ABLATED_ENV, ("flat", "infotree-graph", *plan.ABLATIONS), done)
    tables = {"learning": _learning(runs), "cost": _cost(runs), "ablation": _ablation(ablated)}
    fill(PAGE, tables | {"tuning": _tuning(done), "noise": _noise(runs, done), "archive": _archive(runs, done)})
    draw_curves({NAMES[env]: each for env, each in runs.items()}, PAGE.with_suffix(".svg"))


def _runs(env: str, methods: Sequence[str], done: Sequence[Result]) -> Runs:
    return {method: all_of(plan.report_jobs(env, method, done), done) for method in methods}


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
            rows.append(["", f"`{name}`", *map(shares_with_intervals(methods[name], flats).__getitem__, _COSTS)])
    return markdown(rows)


def _ablation(runs: Runs) -> str:
    rows = [["Variant", "Final success, %", "Mean of curve, %", "Over `infotree-graph`", "Share of flat's tokens"]]
    for name, own in runs.items():
        share = "" if name == "flat" else shares_with_intervals(own, runs["flat"])["tokens"]
        figures = [interval(map(final, own)), interval(map(mean_of_curve, own)), _lead(own, runs["infotree-graph"])]
        rows.append([name if name in plan.ABLATIONS else f"`{name}`", *figures, share])
    return markdown(rows)


def _noise(runs: dict[str, Runs], done: Sequence[Result]) -> str:
    rows = [["Environment", "Final success, %", "Mean of curve, %", "Over `flat`", "Share of flat's updates"]]
    for env in plan.AMPLE_ENVS:
        own, flats = all_of(plan.ample_jobs(env, done), done), runs[env]["flat"]
        figures = [interval(map(final, own)), interval(map(mean_of_curve, own)), _lead(own, flats)]
        rows.append([NAMES[env], *figures, shares_with_intervals(own, flats)["step"]])
    return markdown(rows)


def _archive(runs: dict[str, Runs], done: Sequence[Result]) -> str:
    rows = [["Environment", "Final success, %", "Mean of curve, %", "Over `flat`"]]
    for env in plan.ENVS:
        own = all_of(plan.archive_jobs(env, done), done)
        figures = interval(map(final, own)), interval(map(mean_of_curve, own)), _lead(own, runs[env]["flat"])
        rows.append([NAMES[env], *figures])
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
