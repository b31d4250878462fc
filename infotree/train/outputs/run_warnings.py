"""Tells the user when a run goes wrong, what to try, and where its best model is."""

import logging
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from infotree.search.records import metrics_file
from infotree.search.records.alarms import Alarm, Level, Watch, alarms
from infotree.search.records.metrics_file import Metrics
from infotree.train.config.options import InfoTreeConfig
from infotree.train.outputs.best_model import loaded_step

logger = logging.getLogger(__name__)


class RunWarnings(TrainerCallback):
    """Warns once of each `Alarm`. A resumed run first reads its earlier lines, so it goes on as an unbroken one."""

    def __init__(self, args: InfoTreeConfig) -> None:
        self._args, self._watch = args, Watch()
        self._is_training = False  # evaluations outside a run may be of any weights or tasks

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._args, self._watch, self._is_training = args, Watch(), True
        for line in metrics_file.read(Path(args.output_dir)) if state.is_world_process_zero else ():
            self._watch.see(line)

    def see(self, line: Metrics) -> None:
        for alarm in self._watch.see(line) if self._is_training else ():
            logger.warning("%s %s", _finding(alarm), _advice(alarm, self._args))

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._is_training, fallen = False, self._watch.fallen_evaluations()
        if fallen and (loaded := loaded_step(args, state)):  # it may have missed the best, as that of step 0
            lines = list(metrics_file.read(Path(args.output_dir)))
            fallen = [alarm for alarm in fallen if _was_far_below(alarm, loaded, lines)]
        for alarm in fallen:
            logger.warning("The run ended far below its best. %s %s", _finding(alarm), _whereabouts(alarm, args))


def _was_far_below(alarm: Alarm, step: int, lines: list[Metrics]) -> bool:
    """Return whether the evaluation at this step was far below the alarm's best too."""
    assert alarm.best is not None
    scored = {line["step"]: line for line in lines if alarm.metric in line}
    return step in scored and bool(alarms([scored[alarm.best.step], scored[step]]))


def _finding(alarm: Alarm) -> str:
    def at(level: Level) -> str:
        is_share = not alarm.metric.endswith(("reward", "entropy"))
        return f"{level.value:{'.0%' if is_share else '.3g'}} at step {level.step}"

    if alarm.best is None:
        return f"{alarm.now.value:.0%} of recent episodes ran out of tokens, so there is little to learn from."
    way = "fell" if alarm.now.value < alarm.best.value else "rose"
    return f"{alarm.metric} {way} from {at(alarm.best)} to {at(alarm.now)}."


def _advice(alarm: Alarm, args: InfoTreeConfig) -> str:
    slower = f"a lower learning_rate (now {args.learning_rate:g})"
    match alarm.topic:
        case "collapse":
            keeping = "" if args.load_best_model_at_end else f" {_how_to_keep(args)}"
            return f"The run may have collapsed. If it does not recover, train again with {slower}.{keeping}"
        case "entropy":
            return (
                "A task's rollouts now end alike, so there is little to learn from. Try a higher entropy_coef (now "
                f"{getattr(args, 'entropy_coef', 0):g}), or {slower}."
            )
        case "tool_errors":
            return (
                "More tool calls fail. Read the errors with `infotree view`. If the calls are sound, check the tools "
                f"and tool_timeout. If they are garbled, try {slower}."
            )
        case "env_limit":
            return (
                "The environment cuts off more episodes. If they need more room, raise max_tool_calls or max_turns. "
                f"If the model is stalling or repeating itself, penalise that, or try {slower}."
            )
        case "token_limit":
            more = f"max_completion_length (now {args.max_completion_length}), as far as the model's context allows."
            if alarm.best is None:
                return f"Raise {more}"
            return f"More episodes run out of tokens. If they ramble, try {slower}. Otherwise raise {more}"


def _whereabouts(alarm: Alarm, args: InfoTreeConfig) -> str:
    assert alarm.best is not None
    if not alarm.best.step:
        return "The best model is the one that the run started from."
    if (folder := Path(args.output_dir, f"checkpoint-{alarm.best.step}")).is_dir():
        return f"The best model is in {folder}."
    keeping = "" if args.load_best_model_at_end else f" {_how_to_keep(args)}"
    return f"No checkpoint of step {alarm.best.step} was kept.{keeping}"


def _how_to_keep(args: InfoTreeConfig) -> str:
    needs = [name for name in ("eval_strategy", "save_strategy") if getattr(args, name) == "no"]
    also = f", with {' and '.join(f'{name}=steps' for name in needs)}" if needs else ""
    return f"To end a run on its best evaluated model, set load_best_model_at_end{also}."
