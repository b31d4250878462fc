"""The tables of `docs/study.md` on the warnings and on going back."""

from collections.abc import Sequence

from infotree.search.records.alarms import alarms

from ..learning.report import NAMES, PAGE
from ..results import Result, all_of
from ..tables import fill, interval, markdown
from . import plan
from .history import history


def write(learning: Sequence[Result], done: Sequence[Result]) -> None:
    replays = all_of(plan.replays(learning), done)
    fill(PAGE, {"warnings": _warnings(learning, replays), "going back": _going_back(replays, done)})


def _warnings(learning: Sequence[Result], replays: list[Result]) -> str:
    chosen_on, tested = ([run for run in replays if run["role"] == role] for role in ("choose", "test"))
    groups = {
        ("Tuning", "Evaluations"): plan.tuning_runs(learning),
        ("Tuning, replayed", "Every step"): chosen_on,
        ("Reported", "Evaluations"): plan.reported_runs(learning),
        ("Reported, replayed", "Every step"): tested,
    }
    rows = [["Runs", "What the warnings read", "Collapsed runs warned", "Other runs warned"]]
    for names, runs in groups.items():
        rows.append([*names, *(_warned(runs, collapsed) for collapsed in (True, False))])
    blind = [run | {"evaluations": {"eval_tree/count": [0] * len(run["curve"])}} for run in tested]
    rows.append(["Reported, replayed", "Training alone", *(_warned(blind, collapsed) for collapsed in (True, False))])
    return markdown(rows)


def _warned(runs: list[Result], collapsed: bool) -> str:
    warned = [bool(alarms(history(run))) for run in runs if plan.has_collapsed(run) == collapsed]
    return f"{sum(warned)} of {len(warned)}"


def _going_back(replays: list[Result], done: Sequence[Result]) -> str:
    rows, gains = [["Run", "Went back at step", "Do nothing, %", "Keep the best, %", "Go back, %", "Both, %"]], []
    for run in replays:
        if job := plan.going_back(run):
            [back] = all_of([job], done)
            name = f"{NAMES[run['env']]}, `{run['method']}`, seed {run['seed']}"
            steps = f"{', '.join(map(str, back['went_back']))} of {run['options']['max_steps']}"
            scores = [100 * each[model] for each in (run, back) for model in ("last", "best")]
            rows.append([name, steps, *(f"{score:.0f}" for score in scores)])
            gains.append([score - scores[1] for score in scores])
    nothing, _, back, both = (interval(column, "+") for column in zip(*gains, strict=True))
    return markdown([*rows, ["Mean lead over keeping the best", "", nothing, "", back, both]])
