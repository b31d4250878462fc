"""A TRL script's reward functions and reward models, called on a batch of episodes as TRL calls them."""

import inspect
import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from trl.data_utils import apply_chat_template

from infotree.envs.awaiting import resolved_together
from infotree.envs.optional import SETTINGS, warn_once
from infotree.envs.rewards import as_reward
from infotree.errors import CallTimeoutError, InfrastructureError, NonFiniteRewardError
from infotree.executors.waiting import Limit, watched
from infotree.train.drop_in.env import Finished, one_at_a_time
from infotree.train.trl_seams.conventions import Conventions

logger = logging.getLogger(__name__)

_NOT_PASSED_ON = ("prompt", "completion", "completion_ids")
_OUTAGE = 3  # after this many episodes fail in a row, the rest are not tried


class Grader:
    """Scores episodes. `weights` has each function's weight by name, and `metrics` the calls of `log_metric`."""

    def __init__(self, trl: Conventions, step_timeout: float | None = None) -> None:
        self._trl, self._limit = trl, Limit(step_timeout or SETTINGS["step_timeout"].default)
        self._has_failed = False
        self._functions: dict[str, Any] = {}
        self.weights: dict[str, float] = {}
        self.metrics: dict[str, list[float]] = defaultdict(list)
        for place, (name, function, tokenizer, weight) in enumerate(trl.graders, start=1):
            name = f"{name}_{place}" if name in self.weights else name
            is_model = isinstance(function, torch.nn.Module)
            self._functions[name] = partial(self._ask_model, function, tokenizer) if is_model else function
            self.weights[name] = weight

    def reward(self, scores: dict[str, float]) -> float:
        return math.fsum(self.weights[name] * score for name, score in scores.items())

    def grade(self, batch: list[Finished], logs_metrics: bool) -> None:
        """Fill in each episode's scores, or its `error` if grading it failed for a reason that is not the model's."""
        try:
            return self._grade_together(batch, logs_metrics)
        except InfrastructureError as error:
            failure = error
        # One completion on which a function hangs must not cost the others their rewards.
        # A first failure that cost no waiting may pass, so the search retries the batch as it is.
        is_split = len(batch) > 1 and (self._has_failed or isinstance(failure, CallTimeoutError))
        in_a_row, self._has_failed = 0 if is_split else _OUTAGE, True
        if is_split:
            logger.warning("%s\nThe batch's %d episodes are now graded one by one.", failure, len(batch))
        for episode in batch:
            if in_a_row < _OUTAGE:
                try:
                    self._grade_together([episode], logs_metrics)
                    in_a_row = 0
                    continue
                except InfrastructureError as error:
                    failure, in_a_row = error, in_a_row + 1
            episode.error = failure
        return None

    def _grade_together(self, batch: list[Finished], logs_metrics: bool) -> None:
        extra: dict[str, list[Any]] = defaultdict(list)
        metrics: dict[str, list[float]] = defaultdict(list)
        columns = {name for episode in batch for name in episode.row if name not in _NOT_PASSED_ON}
        keywords: dict[str, Any] = {name: [episode.row.get(name) for episode in batch] for name in sorted(columns)}
        keywords |= {
            "prompts": [episode.prompt for episode in batch],
            "completions": [episode.completion for episode in batch],
            "completion_ids": [episode.completion_ids for episode in batch],
            "trainer_state": self._trl.trainer_state,
            "log_extra": lambda column, values: extra[column].extend(values),
            "log_metric": lambda name, value: metrics[name].append(float(value)),
        }
        if self._trl.factories:
            keywords["environments"] = [episode.instance for episode in batch]
        rows = list(dict.fromkeys(episode.task_id for episode in batch))
        tasks = f"of task {', '.join(rows[:5])}{' and others' * (len(rows) > 5)}"
        with one_at_a_time:
            results = {
                name: watched(f"the reward function {name} {tasks}", partial(function, **keywords), self._limit)
                for name, function in self._functions.items()
            }
            if waiting := {name: result for name, result in results.items() if inspect.isawaitable(result)}:
                wait = partial(resolved_together, list(waiting.values()))
                awaited = watched(f"the reward function {' or '.join(waiting)} {tasks}", wait, self._limit)
                results.update(zip(waiting, awaited, strict=True))
        for name, values in metrics.items() if logs_metrics else ():
            self.metrics[name] += values
        for name, result in results.items():
            for episode, score in _paired(batch, result, f"The reward function {name}"):
                try:
                    if (number := _as_score(score, name, episode.task_id)) is not None:
                        episode.scores[name] = number
                except NonFiniteRewardError as error:
                    episode.error = error
        for column, values in extra.items():
            for episode, value in _paired(batch, values, f"log_extra({column!r})"):
                episode.extra[column] = value

    def _ask_model(self, model: Any, tokenizer: Any, /, prompts: list[Any], completions: list[Any], **_: Any) -> Any:
        options = self._trl.args.chat_template_kwargs or {}
        texts = [
            whole if isinstance(whole, str) else apply_chat_template({"messages": whole}, tokenizer, **options)["text"]
            for whole in (prompt + completion for prompt, completion in zip(prompts, completions, strict=True))
        ]
        inputs = tokenizer(
            text=texts, return_tensors="pt", padding=True, padding_side="right", add_special_tokens=False
        )
        with torch.inference_mode():
            return model(**inputs.to(self._trl.args.device)).logits[:, 0].tolist()


def _paired(batch: list[Finished], values: Any, source: str) -> Iterable[tuple[Finished, Any]]:
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise TypeError(f"{source} must give a list with one value for each completion, not {values!r:.80}.")
    if len(values := list(values)) != len(batch):
        raise ValueError(f"{source} gave {len(values)} values for {len(batch)} completions.")
    return zip(batch, values, strict=True)


def _as_score(score: Any, function: str, row: str) -> float | None:
    """Return a function's score as a number, or None if it does not apply."""
    score = score.item() if getattr(score, "shape", None) == () else score
    if isinstance(score, float) and math.isnan(score):
        warn_once(f"The reward function {function} gave NaN. As in TRL, that counts as None: it does not apply.")
        return None
    if score is None:
        return None
    source = f"The reward that {function} gave for row {row}"
    return as_reward(int(score) if isinstance(score, bool) else score, source)  # to TRL, False is 0
