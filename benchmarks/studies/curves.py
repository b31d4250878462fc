"""Trains through the real trainer, with equally many tokens for each update, and returns the learning curve."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import PrinterCallback, TrainerCallback

from infotree.search import Strategy
from infotree.train import InfoTreeConfig, InfoTreeTrainer

from .clock import StepTimer
from .settings import STUDY_RUN

_COUNTED = {"tokens": "tokens/sampled", "trained": "tokens/trained", "steps": "turns/sampled"}
_COUNTED_WITH_ARCHIVE = _COUNTED | {"replayed": "tokens/replayed", "imitated": "tokens/imitated"}


def learning_curve(
    model: Path,
    envs: tuple[Any, Any],
    options: dict[str, Any],
    strategy: Strategy | None = None,
    prepare: Callable[[InfoTreeTrainer], None] = lambda _: None,
) -> list[dict[str, float]]:
    """Return each evaluation's success rate, with the running totals of training alone.

    Args:
        envs: The environments for training and for evaluation.
        options: Those of `InfoTreeConfig`, and `tokens_per_step`, the tokens to sample for each update.
        prepare: Is called with the trainer before it starts.
    """
    options = dict(options)
    tokens = options.pop("tokens_per_step")
    options["prompts_per_step"] = max(tokens // (20 * options["num_generations"]), 1)  # a guess, for the first step
    with tempfile.TemporaryDirectory() as output:
        args = InfoTreeConfig(output_dir=output, **STUDY_RUN | options)
        callbacks = [timer := StepTimer(), EqualTokens(tokens)]
        trainer = InfoTreeTrainer(str(model), envs[0], args, eval_env=envs[1], strategy=strategy, callbacks=callbacks)
        trainer.remove_callback(PrinterCallback)
        prepare(trainer)
        trainer.train()
    steps = [log for log in trainer.state.log_history if "step_time" in log]
    counted = _COUNTED_WITH_ARCHIVE if args.archive else _COUNTED
    return [
        {"step": log["step"], "success": round(log["eval_success_rate"], 4)}
        | {axis: int(sum(step[name] for step in steps[: log["step"]])) for axis, name in counted.items()}
        | {"seconds": round(sum(timer.seconds[: log["step"]]), 2)}
        for log in trainer.state.log_history
        if "eval_success_rate" in log
    ]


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
