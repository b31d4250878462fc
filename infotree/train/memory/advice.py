"""A search for the fewest changes of settings that make a run fit in GPU memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from infotree.train.memory.estimate import Workload, fits, peak, vllm_needs

Changes = dict[str, Any]
_MOST_GPUS = 64


def changes_that_fit(run: Workload) -> Changes | None:
    """Return changes that make the run fit, or None. Try settings that cost only time, then LoRA, then more GPUs."""
    lora: list[Changes] = [{}] if run.use_peft or run.shape.adapter is None else [{}, {"use_peft": True}]
    more: list[Changes] = [{"gpus": 1 << n} for n in range(run.gpus.bit_length(), _MOST_GPUS.bit_length())]
    for gpus, method, filled in itertools.product([{}, *more], lora, (0.9, 1)):  # with room to spare, if possible
        for changes in _time_only_changes(replace(run, **gpus, **method)):
            changed = replace(run, **gpus, **method, **changes)
            if fits(changed) and peak(changed) <= filled * run.memory:
                return gpus | method | changes
    return None


def _time_only_changes(run: Workload) -> Iterator[Changes]:
    """Yield every combination of the settings that cost only time: few changes first, and mild before severe."""
    shardings: list[Changes] = [{}]
    if run.gpus > 1 and not run.fsdp:
        shardings.append({"fsdp": True} | ({} if run.vllm_mode else {"vllm_mode": "colocate"}))
    mixes = []
    for sharding in shardings:
        choices = [[{}, *({name: value} for value in values)] for name, values in _options(replace(run, **sharding))]
        mixes += [sharding | {k: v for each in mix for k, v in each.items()} for mix in itertools.product(*choices)]
    yield from sorted(mixes, key=len)


def _options(run: Workload) -> Iterator[tuple[str, list[Any]]]:
    if run.use_peft and run.mixed and run.weight_bytes == 4:
        yield "dtype", ["bfloat16"]
    if not run.activation_checkpointing:
        yield "activation_checkpointing", [True]
    yield "max_tokens_per_batch", _halves(run.max_tokens_per_batch, run.episode)
    if run.vllm_mode is None:
        yield "rollout_batch_size", _halves(run.rollout_batch_size, 16)  # a tree's first rollouts start together
    if run.vllm_mode == "colocate":
        if not run.vllm_enable_sleep_mode:
            yield "vllm_enable_sleep_mode", [True]
        if run.episode < run.vllm_max_model_length:
            yield "vllm_max_model_length", [run.episode]
        least = math.ceil(20 * vllm_needs(replace(run, vllm_max_model_length=0)) / run.memory)
        yield "vllm_gpu_memory_utilization", [twentieths / 20 for twentieths in range(18, least - 1, -1)]


def _halves(value: int, least: int) -> list[int]:
    return [value := max(value // 2, least), *_halves(value, least)] if value > least else []
