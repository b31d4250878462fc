"""Which strategy learns most from the same sampled tokens? `docs/study.md` has the method and the results.

python benchmarks/study.py compare --env frozenlake --seeds 101,102,103 --json   # flat and infotree-graph, afresh
python benchmarks/study.py seconds        # what a token costs each strategy, when trees do not wait for rounds
python benchmarks/study.py run --jobs 2   # the tuning, then the report's runs; stop it and start it again at will
python benchmarks/study.py collapses      # replay runs, to test the warnings of a collapse and going back from one
python benchmarks/study.py report         # rewrite the tables and curves of both pages
python benchmarks/study.py warm-start     # make the models that all runs start from

What does the archive learn of tasks that are almost never won? That is in `docs/hard-study.md`.

python benchmarks/study.py hard --seeds 101,102,103 --json   # the best rival and the archive, afresh
python benchmarks/study.py hard-run       # all of that page's runs; stop it and start it again at will
python benchmarks/study.py hard-tasks     # how often the solver and the starting model win each hard task
"""

import argparse
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from studies import jobs, results
from studies.collapse import plan as collapse_plan
from studies.collapse import report as collapse_report
from studies.collapse import training as collapse_training
from studies.hard import plan as hard_plan
from studies.hard import pretrained, tasks
from studies.hard import report as hard_report
from studies.hard import training as hard_training
from studies.learning import plan, report, training, warm_starts
from studies.tables import mean_curve


def run(options: argparse.Namespace) -> None:
    tuning = [job for env in options.env for method in plan.LEVELS for job in plan.tuning_jobs(env, method)]
    done = jobs.run_all(tuning, training.play, options.results, options.jobs)
    wanted = [
        job
        for env in options.env
        for method in plan.METHODS + plan.ABLATIONS * (env == plan.ABLATED_ENV)
        for job in plan.report_jobs(env, method, done)
    ]
    wanted += [job for env in options.env if env in plan.AMPLE_ENVS for job in plan.ample_jobs(env, done)]
    wanted += [job for env in options.env for job in plan.archive_jobs(env, done)]
    if not options.only_tuning:
        jobs.run_all(wanted, training.play, options.results, options.jobs)


def afresh(wanted: list[jobs.Job], cores: int, play: Callable[[jobs.Job], jobs.Job] = training.play) -> list[jobs.Job]:
    with tempfile.TemporaryDirectory() as folder:  # so that no stored run stands in for a new one
        return jobs.run_all(wanted, play, Path(folder, "results.jsonl"), cores)


def compare(options: argparse.Namespace) -> None:
    done = results.read(options.results)
    wanted = [job for name in options.methods for job in plan.report_jobs(options.env, name, done, options.seeds)]
    runs = afresh(wanted, options.jobs)
    curves = {name: mean_curve([run for run in runs if run["method"] == name]) for name in options.methods}
    lists = {
        name: {axis: [point[axis] for point in curve] for axis in ("tokens", "success")}
        for name, curve in curves.items()
    }
    if options.json:
        print(json.dumps(lists))
        return
    for name, curve in curves.items():
        print(f"{name}:", ", ".join(f"{point['success']:.0%} at {point['tokens']:,.0f} tokens" for point in curve))


def seconds(options: argparse.Namespace) -> None:
    done = results.read(options.results)
    runs = afresh([plan.timing_job(env, method, done) for env in options.env for method in plan.METHODS], 1)
    costs = {(run["env"], run["method"]): run["curve"][-1]["seconds"] / run["curve"][-1]["tokens"] for run in runs}
    for env in options.env:
        shares = (f"{method} {costs[env, method] / costs[env, 'flat']:.2f}" for method in plan.METHODS[1:])
        print(f"{env}: flat takes {1000 * costs[env, 'flat']:.2f} ms a sampled token. Of that:", ", ".join(shares))


def collapses(options: argparse.Namespace) -> None:
    wanted = collapse_plan.replays(results.read(options.results))
    replays = jobs.run_all(wanted, collapse_training.play, collapse_plan.RESULTS, options.jobs)
    wanted = list(filter(None, map(collapse_plan.going_back, replays)))
    jobs.run_all(wanted, collapse_training.play, collapse_plan.RESULTS, options.jobs)


def warm_start(options: argparse.Namespace) -> None:
    for env in options.env:
        warm_starts.write(env, plan.MODELS / env)


def write_reports(options: argparse.Namespace) -> None:
    report.write(results.read(options.results))
    collapse_report.write(results.read(options.results), results.read(collapse_plan.RESULTS))
    hard_report.write(results.read(hard_plan.RESULTS))


def hard(options: argparse.Namespace) -> None:
    done, curves = results.read(hard_plan.RESULTS), {}
    for env in options.env:
        methods = {"rival": hard_plan.best_rival(env, done), "archive": "archive"}
        wanted = [job for name in methods.values() for job in hard_plan.report_jobs(env, name, done, options.seeds)]
        runs = list(map(hard_report.with_all_tokens, afresh(wanted, options.jobs, hard_training.play)))
        curves[env] = {role: mean_curve([r for r in runs if r["method"] == name]) for role, name in methods.items()}
        for role, curve in curves[env].items():
            points = (f"{p['success']:.1%} at {p['all']:,.0f} tokens and {p['seconds']:.0f} s" for p in curve)
            print(f"{env}, {methods[role]}:", ", ".join(points))

    def as_lists(curve: list[dict[str, float]]) -> dict[str, list[float]]:
        return {"tokens": [point["all"] for point in curve], "success": [point["success"] for point in curve]}

    if options.json:
        print(json.dumps({env: {role: as_lists(each) for role, each in both.items()} for env, both in curves.items()}))


def hard_run(options: argparse.Namespace) -> None:
    for stage in hard_plan.STAGES:
        wanted = [job for env in options.env for job in stage(env, results.read(hard_plan.RESULTS))]
        jobs.run_all(wanted, hard_training.play, hard_plan.RESULTS, options.jobs)
    wanted = [job for method in hard_plan.PRETRAINED for job in hard_plan.pretrained_jobs(method)]
    jobs.run_all(wanted, pretrained.play, hard_plan.RESULTS, options.jobs)


def hard_tasks(options: argparse.Namespace) -> None:
    for name, task in tasks.TASKS.items():
        if options.warm_start and name in tasks.RECIPES:
            tasks.write_model(name)
        solver, model = tasks.solver_success(name, 100), tasks.model_success(name, task.game, 600)
        print(f"{name}: the solver wins {solver:.0%} of 100 tasks, and the starting model {model:.1%} of 600.")


def seeds(text: str) -> list[int]:
    return list(dict.fromkeys(map(int, text.split(","))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--results", type=Path, default=plan.MODELS.with_name("results.jsonl"))
    commands, cores = parser.add_subparsers(required=True), len(os.sched_getaffinity(0))
    names = ("run", "compare", "seconds", "warm-start", "report", "hard", "hard-run")
    running, comparing, timing, warming, reporting, comparing_hard, running_hard = map(commands.add_parser, names)
    replaying = commands.add_parser("collapses")
    replaying.set_defaults(command=collapses)
    comparing_hard.set_defaults(command=hard)
    running_hard.set_defaults(command=hard_run)
    timing.set_defaults(command=seconds)
    running.set_defaults(command=run)
    comparing.set_defaults(command=compare)
    warming.set_defaults(command=warm_start)
    reporting.set_defaults(command=write_reports)
    for each in (running, timing, warming):
        each.add_argument("--env", nargs="+", choices=plan.ENVS, default=list(plan.ENVS))
    for each in (comparing_hard, running_hard):
        each.add_argument("--env", nargs="+", choices=hard_plan.ENVS, default=list(hard_plan.ENVS))
    for each in (comparing, comparing_hard):
        each.add_argument("--seeds", type=seeds, default=[101, 102, 103], metavar="A,B,C")
        each.add_argument("--json", action="store_true", help="end with one line that has the mean curves")
    for each in (running, replaying, comparing, comparing_hard, running_hard):
        each.add_argument("--jobs", type=int, choices=range(1, cores + 1), default=min(cores, 2), help="runs at once")
    running.add_argument("--only-tuning", action="store_true")
    comparing.add_argument("--env", choices=plan.ENVS, required=True)
    comparing.add_argument("--methods", nargs="+", choices=plan.METHODS, default=["flat", "infotree-graph"])
    checking = commands.add_parser("hard-tasks")
    checking.set_defaults(command=hard_tasks)
    checking.add_argument("--warm-start", action="store_true", help="first make their starting models anew")
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
