"""The tables and the picture of `docs/hard-study.md`."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from statistics import fmean

from ..figures import draw_curves
from ..results import Result, all_of
from ..tables import fill, final, interval, markdown, mean_curve, shares_with_intervals
from . import plan

PAGE = Path(__file__).parents[3] / "docs" / "hard-study.md"
NAMES = {"lake": "Far lake", "babyai": "UnlockPickup", "sokoban": "Two boxes"}
_METHODS = {"flat": "`flat`", "gigpo": "`gigpo`", "imitation": "Imitation alone", "archive": "The archive"}
_SCHEDULES = {"constant_with_warmup": "constant"}

Runs = dict[str, list[Result]]  # of one environment, by method, in the order of their seeds


def write(done: Sequence[Result]) -> None:
    done = list(map(with_all_tokens, done))
    runs = {env: {name: all_of(plan.report_jobs(env, name, done), done) for name in plan.METHODS} for env in plan.ENVS}
    tables = {"learning": _learning(runs, done), "cost": _cost(runs, done), "designs": _designs(done)}
    tables |= {"demonstrations": _demonstrations(done), "pretrained": _pretrained(done), "tuning": _tuning(done)}
    fill(PAGE, tables)
    panels = {NAMES[env]: {_METHODS[name].strip("`"): own for name, own in each.items()} for env, each in runs.items()}
    draw_curves(panels, PAGE.with_suffix(".svg"), top=40)


def with_all_tokens(run: Result) -> Result:
    """Give each point of the curve "all": its sampled, replayed and imitated tokens together."""
    curve = [p | {"all": p["tokens"] + p.get("replayed", 0) + p.get("imitated", 0)} for p in run["curve"]]
    return run | {"curve": curve}


def _lead(runs: list[Result], others: list[Result]) -> str:
    return interval((final(run) - final(other) for run, other in zip(runs, others, strict=True)), "+", 1)


def _final(runs: list[Result]) -> str:
    return interval(map(final, runs), digits=1)


def _solved(runs: list[Result]) -> str:
    return f"{fmean(run['solved'] for run in runs):.0f}"


def _learning(runs: dict[str, Runs], done: Sequence[Result]) -> str:
    rows = [["Task", "Method", "Final success, %", "Over the best rival", "Over imitation alone", "Wins kept"]]
    for env, method in product(runs, plan.METHODS):
        own, rival = runs[env][method], runs[env][plan.best_rival(env, done)]
        task = f"{NAMES[env]}, from {100 * mean_curve(own)[0]['success']:.1f}%" * (method == "flat")
        row = [task, _METHODS[method], _final(own), "", "", ""]
        if method not in plan.RIVALS:
            row[3:] = _lead(own, rival), _lead(own, runs[env]["imitation"]) * (method == "archive"), _solved(own)
        rows.append(row)
    return markdown(rows)


def _cost(runs: dict[str, Runs], done: Sequence[Result]) -> str:
    rows = [["Task", "Best rival", "Sampled tokens", "With replayed and imitated ones", "All tokens of a whole run"]]
    for env, methods in runs.items():
        own, rivals = methods["archive"], methods[rival := plan.best_rival(env, done)]
        theirs, shares = mean_curve(rivals), shares_with_intervals(own, rivals)
        gains = theirs[-1]["success"] > theirs[0]["success"]
        costs = [shares[axis] if gains else "No gain to match" for axis in ("tokens", "all")]
        rows.append([NAMES[env], _METHODS[rival], *costs, f"{mean_curve(own)[-1]['all'] / theirs[-1]['all']:.2f}"])
    return markdown(rows)


def _designs(done: Sequence[Result]) -> str:
    rows = [["Design", *(f"{name}: success, %; wins kept" for name in NAMES.values())]]
    for design in plan.DESIGNS:
        runs = (all_of(plan.design_jobs(env, design), done) for env in plan.ENVS)
        rows.append([(design or "as shipped").capitalize(), *(f"{_final(own)}; {_solved(own)}" for own in runs)])
    return markdown(rows)


def _demonstrations(done: Sequence[Result]) -> str:
    rows = [["Task", "Steps of SFT", "After SFT, %", "Then `flat`, %", "The archive, %", "Its lead"]]
    for env in plan.DEMONSTRATED:
        sft, own = (all_of(jobs, done) for jobs in plan.demonstration_jobs(env, done).values())
        after = interval((100 * run["curve"][0]["success"] for run in sft), digits=1)
        rows.append([NAMES[env], str(sft[0]["options"]["sft_steps"]), after, _final(sft), _final(own), _lead(own, sft)])
    return markdown(rows)


def _pretrained(done: Sequence[Result]) -> str:
    rows = [["Method", "Success on each seed, %", "Sampled tokens", "With replayed and imitated ones"]]
    for method, name in zip(plan.PRETRAINED, ("No training", "`flat`", "`flat` with the archive"), strict=True):
        runs = all_of(plan.pretrained_jobs(method), done)
        costs = (f"{mean_curve(runs)[-1][axis]:,.0f}" for axis in ("tokens", "all"))
        rows.append([name, ", ".join(f"{final(run):.1f}" for run in runs), *costs])
    return markdown(rows)


def _tuning(done: Sequence[Result]) -> str:
    rows = [
        [
            "Task",
            "Method",
            "Success at the three rates, %",
            "Tenth run",
            "Chosen: rate, leaves, entropy bonus, schedule",
        ]
    ]
    for env, method in product(dict.fromkeys(plan.TUNED_ON.values()), plan.METHODS):
        by_rate = plan.tuning_runs(env, method, done)
        scores = "; ".join(", ".join(f"{final(run):.0f}" for run in runs) for runs in by_rate)
        [tenth] = all_of([plan.tenth_job(env, method, done)], done)
        *numbers, schedule = map(plan.tuned(env, method, done).get, plan.LEVELS)
        chosen = ", ".join([*(f"{each:g}" for each in numbers), _SCHEDULES.get(schedule, schedule)])
        rows.append([NAMES[env] * (method == "flat"), _METHODS[method], scores, f"{final(tenth):.0f}", chosen])
    return markdown(rows)
