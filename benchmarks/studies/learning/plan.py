"""What the study runs: its settings, the tuning of each method, and the runs that are reported."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from ..jobs import Job
from ..results import Result, found
from ..tables import mean_of_curve

MODELS = Path(__file__).with_name("models")
REPORT_SEEDS = (11, 12, 13, 14, 15)  # tuning has 1 to 9
_GAME = {"tokens_per_step": 1000, "max_steps": 24, "max_completion_length": 1024}
ENVS = {
    "frozenlake": _GAME,
    "sokoban": _GAME | {"max_steps": 48},
    "hanoi": _GAME | {"max_steps": 16},  # later, flat solves nearly all
    "practice": {"tokens_per_step": 2400, "max_steps": 24, "max_completion_length": 128},
}
# Tuning looks less often and at fewer tasks, as looking costs as much as training.
_EVALUATION = {"tune": (4, {"unseen": 120}), "report": (8, {"unseen": 160, "eval_on_start": True})}

_RATES = dict.fromkeys(ENVS, (1e-3, 2e-3, 4e-3)) | {"practice": (5e-4, 1e-3, 2e-3)}  # around what suits flat
_FLAT = {"num_generations": (4, 8, 16), "discount": (1.0, 0.95, 0.85)}
LEVELS: dict[str, dict[str, Sequence[Any]]] = {
    "flat": _FLAT,
    "infotree-unbiased": _FLAT,
    "gigpo": _FLAT,
    "infotree-graph": {"num_generations": (5, 8, 14), "graph_prior": (0.01, 0.1, 1.0)},
}
_GRAPH_DESIGN = {"scale_rewards": "none"}  # the best of the designs that were tried on the tuning seeds
METHODS = (*LEVELS, "infotree")
ABLATED_ENV = "frozenlake"
ABLATIONS = ("no merging", "no credit", "no growth")
# What far less noise is worth: flat, with this many times the tokens for each update.
AMPLE_ENVS, AMPLE = ("frozenlake", "hanoi"), 4


def job(env: str, method: str, setting: dict[str, Any], seed: int, part: str) -> Job:
    looks, evaluation = _EVALUATION[part]
    options = ENVS[env] | evaluation | {"eval_steps": ENVS[env]["max_steps"] // looks, "strategy": method} | setting
    return {"env": env, "method": method, "options": options, "seed": seed, "part": part}


def levels_of(env: str, method: str) -> dict[str, Sequence[Any]]:
    return {"learning_rate": _RATES[env], **LEVELS[method]}


def tuning_jobs(env: str, method: str) -> list[Job]:
    """A Latin square: each level of an option meets each level of another once, in 9 runs where a grid has 27."""
    levels = levels_of(env, method)
    square = [(first, second, (first + second) % 3) for first in range(3) for second in range(3)]
    settings = [{name: levels[name][level] for name, level in zip(levels, row, strict=True)} for row in square]
    return [job(env, method, setting, seed, "tune") for seed, setting in enumerate(settings, 1)]


def tuning_runs(env: str, method: str, done: Sequence[Result]) -> dict[float, list[Result]]:
    """By their learning rate."""
    if len(runs := found(tuning_jobs(env, method), done)) < 9:
        raise LookupError(f"{method} is not tuned on {env} yet. Run: python benchmarks/study.py run --env {env}")
    runs.sort(key=lambda run: run["seed"])
    return {rate: [run for run in runs if run["options"]["learning_rate"] == rate] for rate in _RATES[env]}


def tuned(env: str, method: str, done: Sequence[Result]) -> dict[str, Any]:
    """The best run at the rate whose three runs did best: a high rate that worked once may well collapse next time.

    `infotree` is not tuned. It has its defaults, and flat's learning rate.
    """
    if method not in LEVELS:
        return {"learning_rate": tuned(env, "flat", done)["learning_rate"], "num_generations": 16}
    runs = max(tuning_runs(env, method, done).values(), key=lambda runs: fmean(map(mean_of_curve, runs)))
    best = max(runs, key=mean_of_curve)
    return {name: best["options"][name] for name in levels_of(env, method)}


def report_jobs(env: str, method: str, done: Sequence[Result], seeds: Sequence[int] = REPORT_SEEDS) -> list[Job]:
    """`method` may be an ablation, which keeps the other settings of `infotree-graph`."""
    name = "infotree-graph" if method in ABLATIONS else method
    setting = tuned(env, name, done) | ({"ablate": method} if method in ABLATIONS else {})
    setting |= _GRAPH_DESIGN if name == "infotree-graph" else {}
    return [job(env, name, setting, seed, "report") for seed in seeds]


def timing_job(env: str, method: str, done: Sequence[Result]) -> Job:
    """A report's run with the trainer's own scheduling, and one short evaluation."""
    [run] = report_jobs(env, method, done, REPORT_SEEDS[:1])
    changes = {"full_determinism": False, "eval_on_start": False, "eval_steps": ENVS[env]["max_steps"], "unseen": 40}
    return run | {"options": run["options"] | changes}


def ample_jobs(env: str, done: Sequence[Result]) -> list[Job]:
    setting = tuned(env, "flat", done) | {"tokens_per_step": AMPLE * ENVS[env]["tokens_per_step"]}
    return [job(env, "flat", setting, seed, "report") for seed in REPORT_SEEDS]


def archive_jobs(env: str, done: Sequence[Result]) -> list[Job]:
    return [job(env, "flat", tuned(env, "flat", done) | {"archive": True}, seed, "report") for seed in REPORT_SEEDS]
