"""Attention within one block, by torch's fused kernels, with the log-sum-exp that lets blocks be merged.

`scaled_dot_product_attention` does not return the log-sum-exp, so the kernels are called by name, as torch's own ring
attention does. That also keeps cuDNN's kernel out, which builds a graph for each new shape.

Tensors are (batch, heads, tokens, size). `backward` takes the output and the log-sum-exp of all blocks together, and
gives this block's share of the gradients.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.backends import cuda

_aten = torch.ops.aten
_PLAIN_SCORES = 1 << 22  # the most scores that `Plain` holds at once
UNSEEN = 1e30  # as a log-sum-exp, it gives a query no weight on any key


class Kernel:
    """One attention call, with the state that its backward pass needs. A causal block is square and has no mask."""

    takes_groups = True  # whether several query heads may share one key head

    def __init__(self, causal: bool, scale: float, dropout: float) -> None:
        self.causal, self.scale, self.dropout = causal, scale, dropout

    def forward(self, q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None) -> Sequence[Tensor]:
        return self._forward(q, *self._for_each_head(q, k, v), mask)

    def backward(
        self, grad: Tensor, q: Tensor, k: Tensor, v: Tensor, out: Tensor, lse: Tensor, mask: Tensor | None
    ) -> Sequence[Tensor]:
        dq, dk, dv = self._backward(grad, q, *self._for_each_head(q, k, v), out, lse, mask)
        if dk.size(1) != k.size(1):
            dk, dv = (each.unflatten(1, (k.size(1), -1)).sum(2, dtype=lse.dtype) for each in (dk, dv))
        return dq, dk, dv

    def _for_each_head(self, q: Tensor, *states: Tensor) -> Sequence[Tensor]:
        group = q.size(1) // states[0].size(1)
        return states if self.takes_groups or group == 1 else [each.repeat_interleave(group, 1) for each in states]

    def _forward(self, *tensors: Any) -> Sequence[Tensor]:
        raise NotImplementedError

    def _backward(self, *tensors: Any) -> Sequence[Tensor]:
        raise NotImplementedError


class CPUFlash(Kernel):
    takes_groups = torch.__version__ >= "2.9"

    def _forward(self, *tensors: Any) -> Sequence[Tensor]:
        return self._call(_aten._scaled_dot_product_flash_attention_for_cpu, *tensors)

    def _backward(self, *tensors: Any) -> Sequence[Tensor]:
        return self._call(_aten._scaled_dot_product_flash_attention_for_cpu_backward, *tensors)

    def _call(self, kernel: Any, *tensors: Any) -> Sequence[Tensor]:
        return kernel(*tensors[:-1], 0.0, self.causal, attn_mask=tensors[-1], scale=self.scale)


class CUDAFlash(Kernel):
    """CUDA's flash attention, which needs half precision and takes no mask."""

    def _forward(self, *tensors: Any) -> Sequence[Tensor]:
        out, lse, *self._state, _ = _aten._scaled_dot_product_flash_attention(
            *tensors[:3], 0.0, self.causal, scale=self.scale
        )
        return out, lse

    def _backward(self, *tensors: Any) -> Sequence[Tensor]:
        *tensors_, lse, _ = tensors
        lengths, random = self._state[:4], self._state[4:]
        return _aten._scaled_dot_product_flash_attention_backward(
            *tensors_, lse.contiguous(), *lengths, 0.0, self.causal, *random, scale=self.scale
        )


class CUDAEfficient(Kernel):
    takes_groups = False

    def _forward(self, *tensors: Any) -> Sequence[Tensor]:
        q, k, v, mask = tensors
        out, lse, *self._random = _aten._scaled_dot_product_efficient_attention(
            q, k, v, self._bias(q, mask), True, 0.0, self.causal, scale=self.scale
        )
        self._spare = lse.size(2) - q.size(2)  # the kernel pads the queries, and its backward pass needs that shape
        return out, lse[:, :, : q.size(2)]

    def _backward(self, *tensors: Any) -> Sequence[Tensor]:
        grad, q, k, v, out, lse, mask = tensors
        lse = torch.nn.functional.pad(lse, (0, self._spare), value=UNSEEN).contiguous()
        wanted = [True, True, True, False]
        return _aten._scaled_dot_product_efficient_attention_backward(
            grad, q, k, v, self._bias(q, mask), out, lse, *self._random, 0.0, wanted, self.causal, scale=self.scale
        )[:3]

    @staticmethod
    def _bias(q: Tensor, mask: Tensor | None) -> Tensor | None:
        """Expand the mask as the kernel requires: one mask for each head, with each row aligned in memory."""
        if mask is None:
            return None
        keys = mask.size(3)
        return torch.nn.functional.pad(mask, (0, -keys % 16))[..., :keys].expand(*q.shape[:3], keys)


class Plain(Kernel):
    """Matrix products over a few queries at a time, for dropout and for devices without a fused kernel."""

    takes_groups = False

    def _forward(self, *tensors: Any) -> Sequence[Tensor]:
        q, k, v, mask = _upcast(tensors)
        self._seed = int(torch.randint(1 << 62, ())) if self.dropout else 0
        out, lse = torch.empty_like(q), q.new_empty(q.shape[:3])
        for rows, scores, kept in self._tiles(q, k, mask):
            lse[:, :, rows] = scores.logsumexp(-1)
            out[:, :, rows] = (scores.softmax(-1) * kept) @ v
        return out, lse

    def _backward(self, *tensors: Any) -> Sequence[Tensor]:
        grad, q, k, v, out, lse, mask = _upcast(tensors)
        dq, dk, dv = torch.empty_like(q), torch.zeros_like(k), torch.zeros_like(v)
        mean = (grad * out).sum(-1, keepdim=True)
        for rows, scores, kept in self._tiles(q, k, mask):
            weights = (scores - lse[:, :, rows, None]).exp()
            dv += (weights * kept).mT @ grad[:, :, rows]
            dscores = weights * (grad[:, :, rows] @ v.mT * kept - mean[:, :, rows]) * self.scale
            dq[:, :, rows] = dscores @ k
            dk += dscores.mT @ q[:, :, rows]
        return dq, dk, dv

    def _tiles(self, q: Tensor, k: Tensor, mask: Tensor | None) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
        """Yield a slice of queries, their scores, and dropout's factors, which are the same forward and backward."""
        generator = torch.Generator(q.device).manual_seed(self._seed) if self.dropout else None
        step, places = max(_PLAIN_SCORES // k.shape[:3].numel(), 1), torch.arange(k.size(2), device=k.device)
        for start in range(0, q.size(2), step):
            rows = slice(start, start + step)
            scores = q[:, :, rows] @ k.mT * self.scale
            if mask is not None:
                scores += mask[:, :, rows]
            if self.causal:
                scores.masked_fill_(places[rows, None] < places, -torch.inf)
            kept: Tensor | float = 1.0
            if self.dropout:
                draws = torch.rand(scores.shape, generator=generator, device=q.device)
                kept = (draws >= self.dropout) / (1 - self.dropout or 1)
            yield rows, scores, kept


def _upcast(tensors: Sequence[Any]) -> list[Any]:
    return [each if each is None else each.to(torch.promote_types(each.dtype, torch.float32)) for each in tensors]


def kernels_for(q: Tensor, k: Tensor, v: Tensor, dropout: float) -> tuple[type[Kernel], type[Kernel]]:
    """Return the fastest kernels that can run on these tensors: one for unmasked blocks, one for masked blocks."""
    if dropout or not (q.is_cpu or q.is_cuda):
        return Plain, Plain
    if q.is_cpu:
        return CPUFlash, CPUFlash
    masked = CUDAEfficient if cuda.can_use_efficient_attention(_sdpa_params(q, q, q)) else Plain
    return CUDAFlash if cuda.can_use_flash_attention(_sdpa_params(q, k, v)) else masked, masked


def _sdpa_params(q: Tensor, k: Tensor, v: Tensor) -> Any:
    return cuda.SDPAParams(q, k, v, None, 0.0, False, q.size(1) != k.size(1))
