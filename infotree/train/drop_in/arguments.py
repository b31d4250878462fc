"""Telling TRL's arguments from an `env`, and checking them before a model loads."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import gymnasium
import torch
from datasets import Dataset, IterableDataset

from infotree.train.config import InfoTreeConfig
from infotree.train.config.plan import uses_fsdp
from infotree.train.drop_in.rows import check_data_set, is_endless

_Init = TypeVar("_Init", bound=Callable[..., None])
_GIVE_TASKS = ("train_dataset", "environment_factory")
NOT_BOTH = "Give either env= or TRL's arguments, not both"


def takes_reward_funcs_second(init: _Init) -> _Init:
    """Let the trainer's second positional argument be TRL's `reward_funcs`, as well as an `env`.

    Either may be a name or a function, so the other arguments decide: TRL needs a `train_dataset` or an
    `environment_factory`, and an `env` takes neither.
    """

    @functools.wraps(init)
    def wrapped(*positional: Any, **named: Any) -> None:
        given = inspect.signature(init).bind(*positional, **named).arguments
        second, has_tasks = given.get("env"), any(given.get(n) is not None for n in _GIVE_TASKS)
        if second is not None and "env" not in named and not _is_env(second) and (has_tasks or _grades(second)):
            if given.get("reward_funcs") is not None:
                raise TypeError(f"{NOT_BOTH}. If the second argument is no env, reward_funcs is given twice.")
            positional, named = (*positional[:2], None, *positional[3:]), named | {"reward_funcs": second}
        init(*positional, **named)

    return cast(_Init, wrapped)


def check_trl_arguments(given: dict[str, Any], args: InfoTreeConfig) -> None:
    """Refuse those of TRL's `given` arguments that cannot work."""
    if "rollout_func" in given:
        raise ValueError(
            "InfoTree does not support rollout_func: a tree must stop and fork an episode between its turns. Give "
            "tools or an environment_factory, or write an environment."
        )
    if not given.keys() & _GIVE_TASKS:
        raise ValueError("train_dataset is required, unless there is an environment_factory.")
    if is_endless(given.get("train_dataset")) and args.max_steps <= 0:
        raise ValueError("Set max_steps: without a train_dataset of known length, nothing else ends the run.")
    evaluation = given.get("eval_dataset")
    data_sets = [given.get("train_dataset"), *(evaluation.values() if isinstance(evaluation, dict) else [evaluation])]
    for data_set in data_sets:
        if data_set is not None and not isinstance(data_set, IterableDataset):
            check_data_set(data_set)
        if isinstance(data_set, Dataset) and "environment_factory" not in given and "prompt" not in data_set[0]:
            raise ValueError(f'A data set needs a column "prompt". This one has: {", ".join(data_set[0])}.')
    for grader in _listed(given.get("reward_funcs", [])):
        if not (isinstance(grader, str) or callable(grader)):
            raise TypeError(f"reward_funcs takes functions, models and names of models, not {grader!r:.80}.")
        if uses_fsdp(args) and isinstance(grader, str | torch.nn.Module):
            raise ValueError(
                "A reward model in reward_funcs does not work with FSDP, as processes grade unequal amounts. "
                "Call it from a reward function, which leaves it whole."
            )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_env(value: Any) -> bool:
    """Return whether the value can only be an environment, and not a reward function or model."""
    return isinstance(value, dict) or any(
        each in gymnasium.registry
        if isinstance(each, str)
        else (hasattr(each, "reset") and hasattr(each, "step")) or _parameters(each) == []
        for each in _listed(value)
    )


def _grades(value: Any) -> bool:
    return any("completions" in (_parameters(each) or ()) for each in _listed(value))


def _parameters(function: Any) -> list[str] | None:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return None
