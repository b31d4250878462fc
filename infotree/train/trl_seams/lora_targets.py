"""Chooses the layers that LoRA adapts, for the many architectures for which PEFT has no default."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from peft import LoraConfig, get_peft_model
from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
from trl.trainer import grpo_trainer

# Not "all-linear": that takes in the vision tower, and the experts, whose adapters PEFT merges anew in every pass.
_ATTENTION = r"(?!.*(visual|vision|audio)).*\.(self_attn|linear_attn)\.\w*proj\w*"


def with_targets(model: Any, config: Any) -> Any:
    """Return the adapter's config, aimed at the projections of attention if neither the user nor PEFT has a choice."""
    if not isinstance(config, LoraConfig) or config.target_modules is not None or config.target_parameters:
        return config
    if model.config.model_type in TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING:
        return config
    config = copy.deepcopy(config)
    is_found = any(re.fullmatch(_ATTENTION, name) for name, _ in model.named_modules())
    config.target_modules = _ATTENTION if is_found else "all-linear"
    return config


@contextmanager
def default_lora_targets() -> Iterator[None]:
    """Apply `with_targets` inside `GRPOTrainer.__init__`, which is the first to have the model."""

    def adapt(model: Any, config: Any, **options: Any) -> Any:
        return get_peft_model(model, with_targets(model, config), **options)

    with patch.object(grpo_trainer, "get_peft_model", adapt):
        yield
