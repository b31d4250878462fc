"""The range of every numeric option of training. One that is not listed must be finite, and 0 or more."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any

from infotree.envs.optional import SETTINGS
from infotree.search.strategies.options import SearchOptions
from infotree.search.strategies.ranges import Range

_ANY = Range(-math.inf)
_ANY_OR_ENDLESS = Range(-math.inf, infinite=True)
_OPTIONS_BY_RANGE = {
    Range(1): (
        "num_generations_eval prompts_per_step rollout_batch_size max_completion_length per_device_train_batch_size "
        "num_iterations tool_threads train_seeds eval_seeds history_turns gradient_accumulation_steps "
        "ref_model_sync_steps vllm_max_model_length torch_empty_cache_steps lora_r"
    ),
    Range(2): "num_generations",
    Range(open_low=True): "temperature sapo_temperature_neg sapo_temperature_pos ddp_timeout lora_alpha tool_timeout",
    Range(0, 1): "top_entropy_quantile ref_model_mixup_alpha",
    Range(0, 1, open_high=True): "adam_beta1 adam_beta2 lora_dropout",
    Range(0, 1, open_low=True): "vllm_gpu_memory_utilization",
    Range(0, 2**32 - 1): "seed",  # NumPy's limit
    Range(0, 65535): "vllm_server_port vllm_group_port",
    Range(-1, whole=True): "local_rank",
    # Infinity lifts a limit.
    Range(infinite=True): (
        "epsilon epsilon_high off_policy_mask_threshold entropy_coef_max snapshot_memory vllm_server_timeout "
        "outage_timeout "
        "max_tool_calling_iterations"
    ),
    Range(1, infinite=True): "max_tokens_per_batch",
    Range(open_low=True, infinite=True): "delta vllm_importance_sampling_clip_max vllm_importance_sampling_cap",
    _ANY_OR_ENDLESS: "max_grad_norm",
    # A negative weight is a penalty, and in transformers a negative count turns its feature off.
    _ANY: "reward_weights entropy_coef entropy_coef_min max_steps save_steps save_total_limit lr_scheduler_kwargs",
}
_RANGES = {name: allowed for allowed, names in _OPTIONS_BY_RANGE.items() for name in names.split()}
_CHECKED_BY_THEIR_OWNERS = {*SETTINGS, *(option.name for option in fields(SearchOptions))}


def check_numbers(options: Mapping[str, Any]) -> None:
    """Refuse by name any option that is, or lists, a number without a meaning."""
    ranges = dict(_RANGES)
    if isinstance(steps := options.get("max_steps"), Real) and float(steps) > 0:
        ranges["num_train_epochs"] = _ANY_OR_ENDLESS  # it is not read
    for name, value in options.items():
        # Most dicts hold another library's arguments, as a `device_map` does.
        if name not in _CHECKED_BY_THEIR_OWNERS and (name in ranges or not isinstance(value, Mapping)):
            for number in _numbers_in(value):
                ranges.get(name, Range()).check(name, number)


def _numbers_in(value: Any) -> Iterator[Real]:
    if isinstance(value, Real) and not isinstance(value, bool):
        yield value
    elif isinstance(value, list | tuple | Mapping):
        inside = value.values() if isinstance(value, Mapping) else value
        yield from (each for each in inside if isinstance(each, Real))
