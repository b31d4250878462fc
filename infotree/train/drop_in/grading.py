"""A TRL script's reward functions and reward models, called on a batch of episodes as TRL calls them."""

import inspect
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from trl.data_utils import apply_chat_template

from infotree.envs.awaiting import resolved
from infotree.envs.rewards import as_reward
from infotree.train.drop_in.env import Finished, one_at_a_time
from infotree.train.drop_in.tools import together
from infotree.train.trl_seams.conventions import Conventions

_NOT_PASSED_ON = ("prompt", "completion", "completion_ids")


class Grader:
    """Scores episodes. `weights` has each function's weight by name, and `metrics` the calls of `log_metric`."""

    def __init__(self, trl: Conventions) -> None:
        self._trl = trl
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
        """Fill in each episode's scores."""
        extra: dict[str, list[Any]] = defaultdict(list)
        metrics = self.metrics if logs_metrics else defaultdict(list)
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
        with one_at_a_time:
            results = {name: function(**keywords) for name, function in self._functions.items()}
            if waiting := {name: result for name, result in results.items() if inspect.isawaitable(result)}:
                results.update(zip(waiting, resolved(together(list(waiting.values()))), strict=True))
        for name, result in results.items():
            for episode, score in _paired(batch, result, f"The reward function {name}"):
                if score is not None:
                    episode.scores[name] = _as_score(score, f"The reward that {name} gave for row {episode.task_id}")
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


def _as_score(score: Any, source: str) -> float:
    score = score.item() if getattr(score, "shape", None) == () else score
    if isinstance(score, float) and math.isnan(score):
        raise ValueError(f"{source} is NaN. Return None where a reward does not apply.")
    return as_reward(int(score) if isinstance(score, bool) else score, source)  # to TRL, False is 0
