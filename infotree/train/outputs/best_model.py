"""What `load_best_model_at_end` and `metric_for_best_model` need beyond transformers' own handling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainerState, TrainingArguments


class SaveBest(TrainerCallback):
    """Saves each new best for `load_best_model_at_end`. transformers loses one that falls between two `save_steps`."""

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: dict[str, float], **_: Any) -> None:
        if args.load_best_model_at_end and (score := metrics.get(_best_metric(args))) is not None:
            best = state.best_metric
            control.should_save |= best is None or (score > best if args.greater_is_better else score < best)


def check_best_metric(args: TrainingArguments, eval_dataset: Any) -> None:
    """Refuse a metric that names none of several data sets, which would otherwise fail at the first evaluation."""
    if args.metric_for_best_model is None or args.eval_strategy == "no" or not isinstance(eval_dataset, Mapping):
        return
    if not _best_metric(args).startswith(tuple(f"eval_{name}_" for name in eval_dataset)):
        choices = ", ".join(f"{name}_reward" for name in eval_dataset)
        raise ValueError(f"With named evaluation sets, metric_for_best_model must name one of them, as in: {choices}.")


def loaded_step(args: TrainingArguments, state: TrainerState) -> int | None:
    """Return the step whose weights `load_best_model_at_end` put back when training ended, if it did."""
    if args.load_best_model_at_end and state.best_model_checkpoint:
        return int(Path(state.best_model_checkpoint).name.removeprefix("checkpoint-"))
    return None


def _best_metric(args: TrainingArguments) -> str:
    return f"eval_{str(args.metric_for_best_model).removeprefix('eval_')}"
