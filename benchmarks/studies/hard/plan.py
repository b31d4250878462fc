"""What the study of hard tasks runs: the tuning of each method, the designs that were tried, and the reported runs."""

from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

from ..jobs import Job
from ..learning.plan import REPORT_SEEDS
from ..results import Result, all_of, found
from ..tables import final

RESULTS = Path(__file__).with_name("results.jsonl")
# `max_completion_length` lets an episode of plain moves reach the game's own limit.
ENVS = {
    "lake": {"tokens_per_step": 1000, "max_steps": 60, "max_completion_length": 512},
    "babyai": {"tokens_per_step": 1000, "max_steps": 42, "max_completion_length": 1024},
    "sokoban": {"tokens_per_step": 750, "max_steps": 48, "max_completion_length": 1400},
}
RIVALS = ("flat", "gigpo")
METHODS: dict[str, dict[str, Any]] = {
    "flat": {"strategy": "flat"},
    "gigpo": {"strategy": "gigpo"},
    "imitation": {"strategy": "gigpo", "archive": True, "design": "no restarts"},
    "archive": {"strategy": "gigpo", "archive": True},
}
LEVELS: dict[str, Sequence[Any]] = {
    "learning_rate": (7e-4, 1.5e-3, 3e-3),
    "num_generations": (2, 4, 8),
    "entropy_coef": (0.0, 0.002, 0.01),
    "lr_scheduler_type": ("constant_with_warmup", "linear", "cosine"),
}
# No design has found a win on UnlockPickup, so tuning has nothing to choose by. It borrows the lake's settings.
TUNED_ON = {"lake": "lake", "babyai": "lake", "sokoban": "sokoban"}
LOOKS = 3  # a reported run's evaluations after the first
UNSEEN = {"lake": 160, "babyai": 60, "sokoban": 160}  # the tasks of each; an episode of UnlockPickup is long
PRETRAINED = ("untrained", "flat", "archive")
DEMONSTRATED, DEMONSTRATIONS, SFT_STEPS = ("lake", "babyai"), 20, (20, 60, 180)
DESIGNS = (None, "more imitation", "more exploring", "restarts along wins", "a full state key")
DESIGN_SEEDS = (1, 2)
_DESIGN_SETTING = {"learning_rate": 2e-3, "num_generations": 4}


def job(env: str, method: str, setting: dict[str, Any], seed: int, part: str) -> Job:
    options = ENVS[env] | {"discount": 0.95} | setting
    return {"env": env, "method": method, "options": options, "seed": seed, "part": part}


def tuning_jobs(env: str, method: str) -> list[Job]:
    """Return a Graeco-Latin square: nine runs, in which each level of an option meets each level of another once."""
    square = [(a, b, (a + b) % 3, (a + 2 * b) % 3) for a in range(3) for b in range(3)]
    settings = [{name: LEVELS[name][level] for name, level in zip(LEVELS, row, strict=True)} for row in square]
    return [
        job(TUNED_ON[env], method, METHODS[method] | setting, seed, "tune") for seed, setting in enumerate(settings, 1)
    ]


def tuning_runs(env: str, method: str, done: Sequence[Result]) -> list[list[Result]]:
    """Return the three runs at each learning rate."""
    if len(runs := sorted(found(tuning_jobs(env, method), done), key=lambda run: run["seed"])) < 9:
        raise LookupError(f"{method} is not tuned on {env} yet. Run: python benchmarks/study.py hard-run")
    return [runs[start : start + 3] for start in (0, 3, 6)]


def best_of_square(env: str, method: str, done: Sequence[Result]) -> Result:
    """Return the best run at the rate whose three runs ended best."""
    return max(max(tuning_runs(env, method, done), key=lambda runs: fmean(map(final, runs))), key=final)


def tenth_job(env: str, method: str, done: Sequence[Result]) -> Job:
    """Return the square's best run with a larger entropy bonus, since its largest often did best."""
    best = best_of_square(env, method, done)
    return job(best["env"], method, best["options"] | {"entropy_coef": 0.03}, best["seed"], "tune")


def tuned(env: str, method: str, done: Sequence[Result]) -> dict[str, Any]:
    best = max(best_of_square(env, method, done), *all_of([tenth_job(env, method, done)], done), key=final)
    return METHODS[method] | {name: best["options"][name] for name in LEVELS}


def report_jobs(env: str, method: str, done: Sequence[Result], seeds: Sequence[int] = REPORT_SEEDS) -> list[Job]:
    return [job(env, method, tuned(env, method, done), seed, "report") for seed in seeds]


def best_rival(env: str, done: Sequence[Result]) -> str:
    """Return the rival whose reported runs ended highest, which is the hardest one to beat."""
    return max(RIVALS, key=lambda rival: fmean(map(final, all_of(report_jobs(env, rival, done), done))))


def design_jobs(env: str, design: str | None) -> list[Job]:
    design = None if (env, design) == ("lake", "a full state key") else design  # it has one already
    setting = METHODS["archive"] | _DESIGN_SETTING | ({"design": design} if design else {})
    return [job(env, design or "archive", setting, seed, "design") for seed in DESIGN_SEEDS]


def sft_tuning_jobs(env: str, done: Sequence[Result]) -> list[Job]:
    """Return runs of SFT on the demonstrations and then tuned `flat`, one for each length of the SFT."""
    setting = tuned(env, "flat", done) | {"demonstrations": DEMONSTRATIONS}
    return [job(env, "SFT", setting | {"sft_steps": steps}, 1, "tune") for steps in SFT_STEPS]


def demonstration_jobs(env: str, done: Sequence[Result]) -> dict[str, list[Job]]:
    settings = {
        "SFT": max(all_of(sft_tuning_jobs(env, done), done), key=final)["options"],
        "archive": tuned(env, "archive", done) | {"demonstrations": DEMONSTRATIONS},
    }
    return {name: [job(env, name, each, seed, "report") for seed in REPORT_SEEDS] for name, each in settings.items()}


def pretrained_jobs(method: str) -> list[Job]:
    """Return the runs of SmolLM2: "untrained", or `flat` as the tutorial's rival has it, or that with the "archive"."""
    options = {"strategy": "flat", "discount": 0.95, "num_generations": 4, "prompts_per_step": 6}
    options |= {"archive": True, "state_key": "observation"} if method == "archive" else {}
    run = {"env": "far lake", "method": method, "options": options, "part": "pretrained"}
    if method == "untrained":
        return [run | {"seed": 0, "tokens": 0}]
    return [run | {"seed": seed, "tokens": 5000} for seed in (1, 2, 3)]


# Each gives an environment's jobs, from the results of the stages before it.
STAGES: tuple[Callable[[str, Sequence[Result]], list[Job]], ...] = (
    lambda env, _: [job for design in DESIGNS for job in design_jobs(env, design)],
    lambda env, _: [job for method in METHODS for job in tuning_jobs(env, method)],
    lambda env, done: [tenth_job(env, method, done) for method in METHODS],
    lambda env, done: [job for method in METHODS for job in report_jobs(env, method, done)],
    lambda env, done: sft_tuning_jobs(env, done) if env in DEMONSTRATED else [],
    lambda env, done: list(chain(*demonstration_jobs(env, done).values())) if env in DEMONSTRATED else [],
)
