"""Each process keeps its models on one device, where its micro-batches are too."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from trl import GRPOConfig
from trl.kernels import chunked_logprob
from trl.trainer import grpo_trainer, utils

logger = logging.getLogger(__name__)


@contextmanager
def on_one_device(model: Any, args: GRPOConfig, has_adapter: bool) -> Iterator[None]:
    """Keep `GRPOTrainer.__init__` from spreading a model and its reference over all the GPUs that a process sees."""
    if not isinstance(model, str):
        _refuse_spread(model)
    if args.beta and not (has_adapter or hasattr(model, "peft_config")) and _loads_on_one_process():
        raise ValueError(
            "With beta above 0, set fsdp_cpu_ram_efficient_loading to false in accelerate's config. "
            "The reference model would have no weights on all processes but the first."
        )
    if args.n_gpu > 1:
        logger.warning(
            "This process uses one of its %d GPUs. To use them all, start it with `accelerate launch --multi_gpu`.",
            args.n_gpu,
        )
        args._n_gpu = 1  # or transformers turns to DataParallel, which TRL refuses
    create = grpo_trainer.create_model_from_path

    def load(*names: Any, **options: Any) -> Any:
        _refuse_spread(loaded := create(*names, **{"device_map": None} | options))
        return loaded

    with patch.object(grpo_trainer, "create_model_from_path", load):
        yield


def zero_dropout_rates(model: torch.nn.Module) -> None:
    """Turn off the dropout that a model keeps as a plain number. TRL finds only `nn.Dropout` layers."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, float) and any(word in name for word in ("dropout", "layerdrop", "jitter_noise")):
                setattr(module, name, 0.0)


def logits_tile() -> tuple[int, int]:
    """Return how many positions, and how many vocabulary entries, TRL's fused head holds logits for at once."""
    return chunked_logprob.TOKEN_CHUNK_SIZE, utils._CHUNKED_LOGPROB_CHUNK_SIZE


def _refuse_spread(model: Any) -> None:
    if len(devices := {str(parameter.device) for parameter in model.parameters()}) > 1:
        raise ValueError(
            f"The model is spread over {' and '.join(sorted(devices))}. Leave device_map out: "
            "to train a model that is too large for one GPU, shard it with FSDP (docs/gpus.md)."
        )


def _loads_on_one_process() -> bool:
    names = ("ACCELERATE_USE_FSDP", "FSDP_CPU_RAM_EFFICIENT_LOADING")  # as transformers reads them
    return all(os.environ.get(name, "").lower() in ("true", "1") for name in names)
