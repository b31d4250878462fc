"""Lets the caller say what each token attends to, so that one flat sequence can hold the branches of a tree.

Inside `attention_by_paths`, call the model with `tree_paths=`, an object whose `attend` does each layer's attention.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from transformers import AttentionInterface

_NAME = "infotree_paths"


@contextmanager
def attention_by_paths(config: Any) -> Iterator[None]:
    """Route attention to `tree_paths`. Hold this through the backward pass too, as checkpointing reruns the layers."""
    AttentionInterface.register(_NAME, _attention)
    before, config._attn_implementation = config._attn_implementation, _NAME
    try:
        yield
    finally:
        config._attn_implementation = before


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """Disable cuDNN attention (torch's choice on an H100 or B200): it builds a graph per shape, and ours all differ."""
    was_on = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_on)


def causal_lm(model: Any) -> Any:
    """Return the transformers model inside the wrappers of DDP, torch.compile and PEFT."""
    return next(module for module in model.modules() if hasattr(type(module), "base_model_prefix"))


def last_tokens(count: int) -> slice:
    """Return a value for `logits_to_keep`. Given an integer, Gemma 4 drops the other tokens before its last layers."""
    return slice(-count, None)  # a tensor would have to be on the head's device


def objection_to_error(error: Exception) -> str:
    """Return the reason that a trial's error gives. A model may raise anything when it is called in a new way."""
    if isinstance(error, torch.OutOfMemoryError):
        raise error
    return str(error) if isinstance(error, NotImplementedError) else f"a trial raised {type(error).__name__}: {error}"


def objection_to_config(model: Any) -> str | None:
    """Return a reason why the model cannot attend by paths that a short trial would miss, or None."""
    inner = causal_lm(model)
    config = inner.config.get_text_config()
    if kinds := set(getattr(config, "layer_types", None) or ()) - {"full_attention", "sliding_attention"}:
        return f"it has {min(kinds)} layers"
    return None if "position_ids" in inspect.signature(type(inner).forward).parameters else "it takes no position ids"


def objection_to_trial(config: Any, calls: int, windows: set[int | None]) -> str | None:
    """Return why the model cannot attend by paths, or None, given a trial pass's `attend` calls and their windows."""
    if calls != config.num_hidden_layers:
        return "not all its layers use the attention interface of transformers"
    slides = "sliding_attention" in (getattr(config, "layer_types", None) or ["sliding_attention"])
    if slides and getattr(config, "sliding_window", None) and windows == {None}:
        return "it does not pass its sliding window on"
    return None


def _attention(
    module: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: Any, **kwargs: Any
) -> tuple[torch.Tensor, None]:
    if extras := [name for name in ("softcap", "position_bias") if kwargs.get(name) is not None]:
        raise NotImplementedError(f"its attention uses {extras[0]}")
    if mask is not None or "tree_paths" not in kwargs:
        raise NotImplementedError("it makes its own attention mask")
    options = {"scale": kwargs.get("scaling"), "dropout_p": kwargs.get("dropout", 0.0), "sinks": kwargs.get("s_aux")}
    return kwargs["tree_paths"].attend(query, key, value, kwargs.get("sliding_window"), **options), None
