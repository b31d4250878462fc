"""Which of the learning study's runs are replayed."""

from collections.abc import Sequence
from pathlib import Path

from infotree.search.records.alarms import alarms

from ..jobs import Job
from ..learning import plan
from ..results import Result, all_of
from .history import history

RESULTS = Path(__file__).with_name("results.jsonl")
_TUNED = ("flat", "gigpo")  # whose collapses in tuning are replayed
_HEALTHY = {  # the methods of which a healthy run is replayed. Runs of Sokoban and `Practice` cost the most.
    "frozenlake": plan.METHODS,
    "sokoban": plan.METHODS[::2],
    "hanoi": plan.METHODS,
    "practice": plan.METHODS[1::2],
}


def has_collapsed(run: Result) -> bool:
    """Return whether a run ended 20 points or more below its best evaluation."""
    success = [point["success"] for point in run["curve"]]
    return round(max(success) - success[-1], 4) >= 0.2


def tuning_runs(done: Sequence[Result], methods: Sequence[str] = tuple(plan.LEVELS)) -> list[Result]:
    return all_of([job for env in plan.ENVS for method in methods for job in plan.tuning_jobs(env, method)], done)


def reported_runs(done: Sequence[Result]) -> list[Result]:
    return all_of(
        [job for env in plan.ENVS for name in plan.METHODS for job in plan.report_jobs(env, name, done)], done
    )


def replays(done: Sequence[Result]) -> list[Job]:
    """Return the runs that collapsed, and a sample of healthy reported runs, whose seeds are taken in rotation.

    The warnings' thresholds are chosen on the runs whose role is "choose", and only tested on the rest.
    """
    tested = list(filter(has_collapsed, reported_runs(done)))
    for row, env in enumerate(plan.ENVS):
        for method in _HEALTHY[env]:
            runs = all_of(plan.report_jobs(env, method, done), done)
            first = (row + plan.METHODS.index(method)) % len(runs)
            tested.append(next(run for run in runs[first:] + runs[:first] if not has_collapsed(run)))
    choosing = filter(has_collapsed, tuning_runs(done, _TUNED))
    return [_job(run, "choose") for run in choosing] + [_job(run, "test") for run in tested]


def going_back(replay: Result) -> Job | None:
    """Return a run that collapsed as one that goes back, if it was warned of while it had steps left."""
    is_costly_tuning = replay["part"] == "tune" and replay["env"] in ("sokoban", "practice")
    if is_costly_tuning or not (has_collapsed(replay) and (raised := alarms(history(replay)))):
        return None
    steps_done = raised[0].now.step + (not raised[0].metric.startswith("eval_"))
    return _job(replay, "go back") if steps_done < replay["options"]["max_steps"] else None


def _job(run: Result, role: str) -> Job:
    job = {name: run[name] for name in ("env", "method", "options", "seed", "part")}
    return job | {"role": role, "rescored": has_collapsed(run)}
