"""A run of the learning study again, with the metrics of each step."""

import copy
import tempfile
from typing import Any

from transformers import TrainerCallback

from infotree.search.records.alarms import Watch
from infotree.train import InfoTreeTrainer
from infotree.train.outputs.checkpoints import follow_schedule
from infotree.train.sources.environments import ready_for_run

from ..jobs import Job
from ..learning.training import make_envs, prepare

_OUTCOMES = ("tree/count", "success_rate", "reward", "reward_std")
_OF_STEPS = (*_OUTCOMES, "tree/mixed_ratio", "tree/entropy", "truncated/token_limit", "truncated/env")
_OF_STEPS += ("tools/failure_frequency",)
_RESCORED_TASKS = 160


class KeepBest(TrainerCallback):
    """Holds the model and the optimiser of the best evaluation so far in memory."""

    def __init__(self) -> None:
        self._success = -1.0

    def on_evaluate(self, *_: Any, metrics: dict[str, float], model: Any, optimizer: Any, **__: Any) -> None:
        if metrics["eval_success_rate"] > self._success:
            self._success = metrics["eval_success_rate"]
            self.weights, self.moments = copy.deepcopy((model.state_dict(), optimizer.state_dict()))


class GoBack(TrainerCallback):
    """At each warning, returns to the best evaluated model and its optimiser, and halves the learning rate."""

    def __init__(self, best: KeepBest) -> None:
        self._best, self._watch = best, Watch()
        self.steps: list[int] = []

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float], **parts: Any) -> None:
        if not self._watch.see(logs | {"step": state.global_step}):
            return
        self.steps.append(state.global_step)
        self._watch, optimizer, scheduler = Watch(), parts["optimizer"], parts["lr_scheduler"]
        parts["model"].load_state_dict(self._best.weights)
        optimizer.load_state_dict(copy.deepcopy(self._best.moments))
        scheduler.base_lrs = [rate / 2 for rate in scheduler.base_lrs]
        follow_schedule(scheduler)


def play(job: Job) -> Job:
    """Train as the job says, and return the learning curve and what the warnings read."""
    run, best = prepare(job), KeepBest()
    run.trainer.add_callback(best)
    if job["role"] == "go back":
        run.trainer.add_callback(going_back := GoBack(best))
        return {"curve": run.train(), "went_back": going_back.steps} | _rescore(run.trainer, job, best.weights)
    curve = run.train()
    evaluations = [log for log in run.trainer.state.log_history if "eval_success_rate" in log]
    result = {"curve": curve, "steps": _series(run.steps, _OF_STEPS)}
    result["evaluations"] = _series(evaluations, tuple(f"eval_{name}" for name in _OUTCOMES))
    return result | (_rescore(run.trainer, job, best.weights) if job["rescored"] else {})


def _series(logs: list[dict[str, float]], names: tuple[str, ...]) -> dict[str, list[float | None]]:
    return {name: [float(f"{log[name]:.4g}") if name in log else None for log in logs] for name in names}


def _rescore(trainer: InfoTreeTrainer, job: Job, best_weights: dict[str, Any]) -> dict[str, float]:
    """Score the last and the best model on other tasks and seeds than those that chose the best, which flatter it."""
    _, env = make_envs(job["env"], "report" if job["part"] == "tune" else "tune", _RESCORED_TASKS)
    trainer.eval_env = ready_for_run(env, trainer.args, "eval")
    trainer.args.seed += 1000
    trainer.remove_callback(KeepBest)
    with tempfile.TemporaryDirectory() as trainer.args.output_dir:
        last = trainer.evaluate()["eval_success_rate"]
        trainer.model.load_state_dict(best_weights)
        return {"last": last, "best": trainer.evaluate()["eval_success_rate"]}
