"""Rollout informativeness under a fixed budget (RIFB): the squared norm of sum(A * grad log pi) over one tree."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from infotree.train.packing.layout import Layout
from infotree.train.packing.rows import Row, padded


def rifb(model: Any, micro_batches: Iterable[tuple[Sequence[Row], Layout]], autocast: Callable[[], Any]) -> float:
    """Return the RIFB of the tree in these micro-batches, without changing any `grad` or random generator."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    device = parameters[0].device
    total: Sequence[torch.Tensor] = ()
    with torch.random.fork_rng(devices=[] if device.type == "cpu" else [device], device_type=device.type):
        for rows, layout in micro_batches:
            with layout.in_use(model):
                with autocast():
                    logprobs = layout.score(model).logprobs
                advantages = padded([row.token_advantages for row in rows], logprobs.size(1))
                objective = (torch.from_numpy(advantages).to(device) * logprobs).sum()
                gradients = torch.autograd.grad(objective, parameters, materialize_grads=True)
            total = [so_far + new for so_far, new in zip(total, gradients, strict=True)] if total else gradients
    return sum(float(gradient.float().square().sum()) for gradient in total)
