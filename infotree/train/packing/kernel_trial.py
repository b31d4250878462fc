"""A check of tree attention on the device at hand.

Its kernels are private operators of torch, which any release may change, and one that is called wrongly may not raise.
"""

import numpy as np
import torch
from torch import Tensor

from infotree.train.packing.attention import Paths

_HEADS, _KEY_HEADS = 4, 2
# Each row's own tokens, and those that it shares with the row before. A GPU needs a larger tree for its far blocks.
_CPU_TREE = [181, 67, 54, 5, 2], [0, 130, 130, 138, 3]
_GPU_TREE = [901, 333, 270, 21, 5], [0, 650, 650, 690, 3]


def objection_to_kernels(size: int, dtype: torch.dtype, device: torch.device) -> str | None:
    """Compare outputs and gradients with a dense softmax, on a tree that needs each kind of block."""
    own, shared = _CPU_TREE if device.type == "cpu" else _GPU_TREE
    paths, ends = [np.arange(0)], np.cumsum(own)
    for before, count, end in zip(shared, own, ends, strict=True):
        paths.append(np.concatenate([paths[-1][:before], np.arange(end - count, end)]))
    seen = np.zeros((ends[-1], ends[-1]), bool)
    for path in paths:
        seen[np.ix_(path, path)] = np.tri(len(path))

    generator = torch.Generator().manual_seed(0)
    *states, grad = (
        torch.randn(1, heads, len(seen), size, generator=generator).to(device, dtype).requires_grad_()
        for heads in (_HEADS, _KEY_HEADS, _KEY_HEADS, _HEADS)
    )

    def with_gradients(output: Tensor) -> list[Tensor]:
        return [each.detach().float() for each in (output, *torch.autograd.grad(output, states, grad))]

    with torch.enable_grad(), torch.autocast(device.type, enabled=False):
        q, k, v = (each.float().repeat_interleave(_HEADS // each.size(1), 1) for each in states)
        scores = (q @ k.mT / size**0.5).masked_fill(~torch.from_numpy(seen).to(device), -torch.inf)
        expected = with_gradients((scores.softmax(-1) @ v).to(dtype))
        try:
            found = with_gradients(Paths(paths[1:], own).attend(*states, None).transpose(1, 2))
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:  # the operator is gone, or has changed
            return f"torch's attention kernels refuse it on {device} ({error})"
    gap = torch.stack([(one - other).norm() / other.norm() for one, other in zip(found, expected, strict=True)]).max()
    return None if gap < 0.03 else f"torch's attention kernels are off by {gap:.0%} in a trial on {device}"
