"""Trains through the real trainer, with equally many tokens for each update, and returns the learning curve."""

import tempfile
from pathlib import Path
from typing import Any

from transformers import PrinterCallback, TrainerCallback

from infotree.search import Strategy
from infotree.train import InfoTreeConfig, InfoTreeTrainer

from .clock import StepTimer
from .settings import STUDY_RUN

_COUNTED = {"tokens": "tokens/sampled", "trained": "tokens/trained", "steps": "turns/sampled"}
_COUNTED_WITH_ARCHIVE = _COUNTED | {"replayed": "tokens/replayed", "imitated": "tokens/imitated"}


class Run:
    """One training run. Change its `trainer`, or add callbacks to it, before calling `train`.

    Args:
        envs: The environments for training and for evaluation.
        options: Those of `InfoTreeConfig`, and `tokens_per_step`, the tokens to sample for each update.
    """

    def __init__(
        self, model: Path, envs: tuple[Any, Any], options: dict[str, Any], strategy: Strategy | None = None
    ) -> None:
        options = dict(options)
        tokens = options.pop("tokens_per_step")
        options["prompts_per_step"] = max(tokens // (20 * options["num_generations"]), 1)  # a guess, for the first step
        self._folder, self._timer = tempfile.TemporaryDirectory(), StepTimer()
        args = InfoTreeConfig(output_dir=self._folder.name, **STUDY_RUN | options)
        callbacks = [self._timer, EqualTokens(tokens)]
        self.trainer = InfoTreeTrainer(
            str(model), envs[0], args, eval_env=envs[1], strategy=strategy, callbacks=callbacks
        )
        self.trainer.remove_callback(PrinterCallback)

    @property
    def steps(self) -> list[dict[str, float]]:
        """The metrics of each training step so far."""
        return [log for log in self.trainer.state.log_history if "step_time" in log]

    def train(self) -> list[dict[str, float]]:
        """Train, and return a point of the curve for each evaluation."""
        with self._folder:
            self.trainer.train()
        logs = self.trainer.state.log_history
        return [self.point(log["step"], log["eval_success_rate"]) for log in logs if "eval_success_rate" in log]

    def point(self, step: int, success: float) -> dict[str, float]:
        """Return a success rate with the totals of training, without evaluation, up to that step."""
        counted = _COUNTED_WITH_ARCHIVE if self.trainer.args.archive else _COUNTED
        totals = {axis: int(sum(log[name] for log in self.steps[:step])) for axis, name in counted.items()}
        seconds = round(sum(self._timer.seconds[:step]), 2)
        return {"step": step, "success": round(success, 4), **totals, "seconds": seconds}


class EqualTokens(TrainerCallback):
    """Trees differ in size, so each step gets as many tasks as keep the run at `tokens` sampled for each update."""

    def __init__(self, tokens: int) -> None:
        self._tokens, self._spent = tokens, 0.0
        self._of_a_tree: float | None = None

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float], **_: Any) -> None:
        if (sampled := logs.get("tokens/sampled")) is None:
            return
        latest, self._spent = sampled / args.prompts_per_step, self._spent + sampled
        self._of_a_tree = 0.5 * (self._of_a_tree or latest) + 0.5 * latest
        behind = self._tokens * state.global_step - self._spent
        args.prompts_per_step = max(round((self._tokens + behind / 2) / self._of_a_tree), 1)


class StopAt(TrainerCallback):
    """Ends a run at the step that reaches this many sampled tokens, and with `evaluates` evaluates it there."""

    def __init__(self, tokens: float, evaluates: bool = False) -> None:
        self._left, self._evaluates = tokens, evaluates

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float], **_: Any) -> None:
        self._left -= logs.get("tokens/sampled", 0)
        if self._left <= 0 and "tokens/sampled" in logs:
            control.should_training_stop = True
            control.should_evaluate |= self._evaluates
