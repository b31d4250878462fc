"""How TRL loads the models: each process checks its device and the weights' format, and keeps to that one device."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest.mock import patch

import torch
from transformers import PreTrainedConfig
from trl import GRPOConfig, GRPOTrainer
from trl.kernels import chunked_logprob
from trl.trainer import grpo_trainer, utils

from infotree import gpu
from infotree.agents.policies.loading import check_model, naming_missing_folder
from infotree.train.trl_seams.adapters import SavedAdapter

logger = logging.getLogger(__name__)

_HUB_OPTIONS = ("token", "cache_dir", "local_files_only", "proxies")


@contextmanager
def loading_models(trainer: GRPOTrainer, model: Any, args: GRPOConfig, arguments: dict[str, Any]) -> Iterator[None]:
    """Hold this around `GRPOTrainer.__init__`, which is to get `arguments` as this function leaves them.

    It keeps a model and its reference from spreading over all the GPUs that a process sees, and loads saved adapters.
    """
    has_adapter = arguments.get("peft_config") is not None
    _check_device(args)
    if not isinstance(model, str):
        _refuse_spread(model)
    if args.beta and not (has_adapter or hasattr(model, "peft_config")) and _loads_on_one_process():
        raise ValueError(
            "With beta above 0, set fsdp_cpu_ram_efficient_loading to false in accelerate's config. "
            "The reference model would have no weights on all processes but the first."
        )
    _check_names(model, arguments.get("reward_funcs"), args)
    revision = (args.model_init_kwargs or {}).get("revision")
    if saved := SavedAdapter.find(model, arguments.get("peft_config"), revision):
        saved.check_output(args.output_dir)
        arguments["peft_config"] = None  # or TRL would add a second adapter
    _check_quantisation(saved.base if saved else model, args)
    if args.n_gpu > 1:
        logger.warning(
            "This process uses one of its %d GPUs. To use them all, start it with `accelerate launch --multi_gpu`.",
            args.n_gpu,
        )
        args._n_gpu = 1  # or transformers turns to DataParallel, which TRL refuses
    create = grpo_trainer.create_model_from_path

    def load(name: str, **options: Any) -> Any:
        options = {"device_map": None} | options
        with naming_missing_folder(saved.base if saved else name):
            _refuse_spread(loaded := saved.load(create, **options) if saved else create(name, **options))
        return loaded

    with patch.object(grpo_trainer, "create_model_from_path", load):
        yield
    if saved:
        saved.claim(trainer.model)


def zero_dropout_rates(model: torch.nn.Module) -> None:
    """Turn off the dropout that a model keeps as a plain number. TRL finds only `nn.Dropout` layers."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, float) and any(word in name for word in ("dropout", "layerdrop", "jitter_noise")):
                setattr(module, name, 0.0)


def logits_tile() -> tuple[int, int]:
    """Return how many positions, and how many vocabulary entries, TRL's fused head holds logits for at once."""
    return chunked_logprob.TOKEN_CHUNK_SIZE, utils._CHUNKED_LOGPROB_CHUNK_SIZE


def _check_names(model: Any, graders: Any, args: GRPOConfig) -> None:
    """Refuse a missing model before any other loads. TRL turns to the reward models only after the policy."""
    if isinstance(model, str) and not (args.model_init_kwargs or {}).get("subfolder"):
        check_model(model)
    source = {name: value for name, value in (args.model_init_kwargs or {}).items() if name in _HUB_OPTIONS}
    for grader in graders if isinstance(graders, list) else [graders]:
        if isinstance(grader, str):
            check_model(grader, "reward model")
            with naming_missing_folder(grader, "reward model"):
                PreTrainedConfig.get_config_dict(grader, **source)


def _check_device(args: GRPOConfig) -> None:
    if args.device.type == "cuda" and (reason := gpu.why_training_would_fail(args.device)):
        raise ValueError(reason)
    if args.device.type == "cpu" and not args.use_cpu:
        gpu.warn_if_gpu_is_unused()


def _check_quantisation(model: Any, args: GRPOConfig) -> None:
    """Check a checkpoint in MXFP4 or FP8. TRL dequantises it if it loads it by name, but vLLM does not."""
    if getattr(model, "quantization_method", None) == "mxfp4":
        raise ValueError(
            "Weights in MXFP4 cannot be trained. Give the trainer the model's name, or load the model with "
            "quantization_config=Mxfp4Config(dequantize=True)."
        )
    name, stored = model if isinstance(model, str) else getattr(model, "name_or_path", ""), {}
    if args.use_vllm and name:
        with suppress(OSError):  # loading the model reports that
            stored, _ = PreTrainedConfig.get_config_dict(name, revision=(args.model_init_kwargs or {}).get("revision"))
    if (method := (stored.get("quantization_config") or {}).get("quant_method")) in ("mxfp4", "fp8"):
        problem = (
            f"{name} is stored in {method.upper()}. A vLLM that loads it cannot take the trainer's weights. "
            "Start vLLM from a dequantised copy of the model (docs/gpus.md)."
        )
        if args.vllm_mode != "server":
            raise ValueError(f"{problem} Name that copy as the model, or turn use_vllm off.")
        logger.warning(problem)  # the server may have been started from such a copy


def _refuse_spread(model: Any) -> None:
    if len(devices := {str(parameter.device) for parameter in model.parameters()}) > 1:
        raise ValueError(
            f"The model is spread over {' and '.join(sorted(devices))}. Leave device_map out: "
            "to train a model that is too large for one GPU, shard it with FSDP (docs/gpus.md)."
        )


def _loads_on_one_process() -> bool:
    names = ("ACCELERATE_USE_FSDP", "FSDP_CPU_RAM_EFFICIENT_LOADING")  # as transformers reads them
    return all(os.environ.get(name, "").lower() in ("true", "1") for name in names)
