"""Lets the caller say what each token attends to, so that one flat sequence can hold the branches of a tree.

Inside `following_paths`, call the model with `tree_paths=`, an object whose `attend` does each layer's attention.
A hybrid model's other layers are described in `recurrent_layers`.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from transformers import AttentionInterface

from infotree.agents.policies.transformers.recurrent_layers import Forward, find_recurrent_layers

Recur = Callable[[int, Forward, torch.Tensor], torch.Tensor]  # takes a recurrent layer's number, its code and its input

_NAME = "infotree_paths"
# The entries of a config's `layer_types` that can follow paths. A hybrid layer both attends and recurs.
_ATTENDING = {"full_attention", "sliding_attention", "hybrid"}
_RECURRING = {"linear_attention", "conv", "hybrid"}
_TOKENWISE = {"mlp", "moe"}


@contextmanager
def following_paths(config: Any, layers: Sequence[torch.nn.Module], recur: Recur) -> Iterator[None]:
    """Route attention to `tree_paths`, and the recurrent `layers` to `recur`.

    Hold this through the backward pass too, as checkpointing reruns the layers.
    """
    AttentionInterface.register(_NAME, _attention)
    before, config._attn_implementation = config._attn_implementation, _NAME
    replaced = [vars(layer).get("forward") for layer in layers]  # a `device_map` sets one too
    try:
        for number, layer in enumerate(layers):
            vars(layer)["forward"] = partial(_recurrence, recur, number, layer.forward)
        yield
    finally:
        config._attn_implementation = before
        for layer, forward in zip(layers, replaced, strict=True):
            vars(layer).pop("forward", None)
            if forward:
                vars(layer)["forward"] = forward


def is_hybrid(config: Any) -> bool:
    """Return whether some of a model's layers carry a state from token to token."""
    return not _RECURRING.isdisjoint(_layer_types(config.get_text_config()))


def recurrent_layers(model: Any) -> list[torch.nn.Module]:
    inner = causal_lm(model)
    return find_recurrent_layers(inner) if is_hybrid(inner.config) else []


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


def trial_tokens(model: Any, *shape: int) -> np.ndarray:
    """Return random tokens for a trial, which are the same each time."""
    vocabulary = causal_lm(model).config.get_text_config().vocab_size
    return np.random.default_rng(0).integers(min(vocabulary, 1000), size=shape)


def objection_to_gaps(gaps: torch.Tensor, exact: bool) -> str | None:
    """Judge a trial by its errors in log-probability, strictly if the model computes in float32 (is `exact`)."""
    gaps = gaps.abs()
    return None if (gaps.max() < 1e-2 if exact else gaps.mean() < 0.25) else f"a trial differs by {gaps.max():.2g} nats"


def objection_to_error(error: Exception) -> str:
    """Return the reason that a trial's error gives. A model may raise anything when it is called in a new way."""
    if isinstance(error, torch.OutOfMemoryError):
        raise error
    return str(error) if isinstance(error, NotImplementedError) else f"a trial raised {type(error).__name__}: {error}"


def objection_to_config(model: Any) -> str | None:
    """Return a reason why the model cannot attend by paths that a short trial would miss, or None."""
    inner = causal_lm(model)
    kinds = _layer_types(inner.config.get_text_config())
    if unknown := set(kinds) - _ATTENDING - _RECURRING - _TOKENWISE:
        return f"it has {min(unknown)} layers"
    if len(recurrent_layers(inner)) != sum(kind in _RECURRING for kind in kinds):
        return f"its {min(_RECURRING.intersection(kinds))} layers are of an unknown kind"
    return None if "position_ids" in inspect.signature(type(inner).forward).parameters else "it takes no position ids"


def objection_to_trial(config: Any, calls: int, windows: set[int | None]) -> str | None:
    """Return why the model cannot attend by paths, or None, given a trial pass's `attend` calls and their windows."""
    if calls != config.num_hidden_layers - sum(kind not in _ATTENDING for kind in _layer_types(config)):
        return "not all its layers use the attention interface of transformers"
    slides = "sliding_attention" in (_layer_types(config) or ["sliding_attention"])
    if slides and getattr(config, "sliding_window", None) and windows == {None}:
        return "it does not pass its sliding window on"
    return None


def _layer_types(config: Any) -> list[str]:
    return list(getattr(config, "layer_types", None) or ())


def _recurrence(
    recur: Recur, number: int, forward: Forward, hidden_states: torch.Tensor, *_: Any, **__: Any
) -> torch.Tensor:
    return recur(number, forward, hidden_states)


def _attention(
    module: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, attention_mask: Any, **kwargs: Any
) -> tuple[torch.Tensor, None]:
    if extras := [name for name in ("softcap", "position_bias") if kwargs.get(name) is not None]:
        raise NotImplementedError(f"its attention uses {extras[0]}")
    if attention_mask is not None or "tree_paths" not in kwargs:
        raise NotImplementedError("it makes its own attention mask")
    options = {"scale": kwargs.get("scaling"), "dropout_p": kwargs.get("dropout", 0.0), "sinks": kwargs.get("s_aux")}
    return kwargs["tree_paths"].attend(query, key, value, kwargs.get("sliding_window"), **options), None
