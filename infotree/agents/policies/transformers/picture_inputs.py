"""The arguments with which a transformers model reads pictures."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch

from infotree.agents.image_spans import ImageSpan
from infotree.agents.policies.transformers.path_attention import is_hybrid
from infotree.agents.vision import TOKEN_TYPES, Vision

# Model families known to read a picture's tokens like text: causally, and each at the next position.
_PLAIN_FAMILIES = ("idefics3", "smolvlm", "llava")


def reads_pictures_plainly(config: Any) -> bool:
    """Return whether branches can share a picture in one pass. Other models give it special positions or masks."""
    return config.model_type in _PLAIN_FAMILIES and not is_hybrid(config)


def picture_inputs(vision: Vision | None, shown: Sequence[ImageSpan], ids: torch.Tensor, model: Any) -> dict[str, Any]:
    """Return the model's keyword arguments for the pictures in the tensor `ids`, in the order of `shown`."""
    if not shown:
        return {}
    if vision is None:
        raise ValueError("There are pictures to read: give the model's processor in place of its tokenizer.")
    parts = [vision.tensors(each.picture) for each in shown]
    inputs = {name: _concat_padded([part[name] for part in parts]).to(ids.device) for name in parts[0]}
    accepted = inspect.signature(type(model).forward).parameters
    return inputs | {name: (ids == vision.slot).long() for name in TOKEN_TYPES if name in accepted}


def _concat_padded(tensors: list[torch.Tensor]) -> torch.Tensor:
    """Concatenate the pictures' tensors. Their tile counts differ, so pad with zeros, as processors do."""
    shape = [max(sizes) for sizes in zip(*(each.shape[1:] for each in tensors), strict=True)]
    joined = tensors[0].new_zeros(sum(map(len, tensors)), *shape)
    for place, each in zip(torch.split(joined, list(map(len, tensors))), tensors, strict=True):
        place[tuple(map(slice, each.shape))] = each
    return joined
