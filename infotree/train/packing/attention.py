"""Attention over a packed tree, in which each token attends to its own path alone.

Each block (see `blocks`) gives an output and the log-sum-exp of its scores, and those merge into the softmax over the
whole path. Only the queries, keys, values and output of the distinct tokens are kept for the backward pass. A block's
copies and its mask last for one call.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from infotree.agents.policies.transformers.recurrent_layers import Forward, Schedule
from infotree.train.packing import blocks
from infotree.train.packing.kernels import UNSEEN, Kernel, kernels_for
from infotree.train.packing.recurrence import GraphStates, schedule_of

_CPU_COSTS = blocks.Costs(call=1 << 12, most_masked=1 << 20, most_keys=1 << 10)
_GPU_COSTS = blocks.Costs(call=1 << 17, most_masked=1 << 24, most_keys=1 << 15)  # a call's overhead is larger on a GPU


class Paths:
    """How one pack's tokens mix. `paths` has each row's token indices, and `own` how many last tokens a row adds."""

    least_piece = 64  # a recurrent layer reads this many tokens at once, so fewer are not worth a call of their own

    def __init__(self, paths: Sequence[np.ndarray], own: Sequence[int]) -> None:
        self.calls = 0
        self.windows: set[int | None] = set()
        self.kinds: set[tuple[int, torch.dtype, torch.device]] = set()  # the head size, dtype and device of each call
        self._paths, self._own, self._longest = paths, own, max(map(len, paths))
        self._plans: dict[tuple[int | None, torch.device], AttentionPlan] = {}

    def plan(self, window: int | None, device: torch.device) -> "AttentionPlan":
        """Return the attention plan, cached for all layers. With a `device_map`, each device needs its own plan."""
        window = window if window and window < self._longest else None
        if (window, device) not in self._plans:
            self._plans[window, device] = AttentionPlan(self._paths, self._own, window, device)
        return self._plans[window, device]

    @cached_property
    def _schedule(self) -> Schedule:
        return schedule_of(self._paths, self._own, self.least_piece)

    @torch.compiler.disable
    def recur(self, _layer: int, forward: Forward, hidden: Tensor) -> Tensor:
        """Run one of a hybrid model's recurrent layers along the paths."""
        return self._schedule.run(forward, hidden, GraphStates())

    @torch.compiler.disable
    def attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        window: int | None,
        scale: float | None = None,
        dropout_p: float = 0.0,
        sinks: Tensor | None = None,
    ) -> Tensor:
        """Map (1, heads, tokens, size) to (1, tokens, heads, size). A sink is an extra score in a head's softmax."""
        self.calls += 1
        self.windows.add(window)
        kind = query.device.type
        dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else query.dtype
        size = -(-max(query.size(3), value.size(3)) // 8) * 8  # the kernels need one head size, a multiple of 8
        self.kinds.add((size, dtype, query.device))
        states = [_resized(each.to(dtype), size) for each in (query, key, value)]
        unmasked, masked = kernels_for(states[0], states[1], states[2], dropout_p)
        options: dict[str, Any] = {"scale": query.size(3) ** -0.5 if scale is None else scale, "dropout": dropout_p}
        with torch.autocast(kind, enabled=False):
            output = _Attention.apply(
                *(each.squeeze(0).transpose(0, 1) for each in states),
                sinks,
                self.plan(window, query.device),
                partial(unmasked, **options),
                partial(masked, **options),
            )
        return _resized(output, value.size(3)).unsqueeze(0)


def _resized(states: Tensor, size: int) -> Tensor:
    if states.size(-1) != size:
        states = torch.nn.functional.pad(states, (0, size - states.size(-1)))
    return states if states.stride(-1) == 1 else states.contiguous()


class NearBatch:
    """A batch of near pieces. Shared tokens are padded on the left and own tokens on the right, to align diagonals."""

    def __init__(self, pieces: Sequence[blocks.Near], window: int | None, tokens: int, device: torch.device) -> None:
        self.rows, self._window = len(pieces), window
        self.shared, self.width = max(piece.shared for piece in pieces), max(piece.own for piece in pieces)
        self.is_causal = self.shared == 0 and (window is None or window >= self.width)
        table = np.full((self.rows, self.shared + self.width), tokens)
        for line, piece in zip(table, pieces, strict=True):
            line[self.shared - piece.shared : self.shared + piece.own] = piece.path
        # Padding reads the first token, and its results go to a spare place after the last.
        own = table[:, self.shared :]
        self.keys, self.queries, self.results = (
            torch.from_numpy(places.flatten()).to(device) for places in (table % tokens, own % tokens, own)
        )
        self._padding = torch.tensor([self.shared - piece.shared for piece in pieces], device=device)

    def mask(self, dtype: torch.dtype) -> Tensor | None:
        if self.is_causal:
            return None
        keys = torch.arange(self.shared + self.width, device=self.keys.device)
        hidden = keys.new_full((self.width, len(keys)), -torch.inf, dtype=dtype)
        band = hidden.triu(self.shared + 1)
        if self._window:
            band += hidden.tril(self.shared - self._window)
        return band + torch.where(keys < self._padding[:, None, None, None], hidden[0], 0.0)


class AttentionPlan:
    """A pack's blocks, on one device."""

    def __init__(
        self, paths: Sequence[np.ndarray], own: Sequence[int], window: int | None, device: torch.device
    ) -> None:
        costs = _CPU_COSTS if device.type == "cpu" else _GPU_COSTS
        near, far = (blocks.windows(paths, own, window), []) if window else blocks.whole_paths(paths, own, costs)
        self.near = [NearBatch(pieces, window, sum(own), device) for pieces in blocks.batches(near, costs)]
        self.far = [(queries, torch.from_numpy(keys).to(device)) for queries, keys in far]


class _Attention(torch.autograd.Function):
    """Blockwise attention on tensors of shape (tokens, heads, size). Sums over blocks are kept in float32."""

    @staticmethod
    def forward(
        ctx: Any,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        sinks: Tensor | None,
        plan: AttentionPlan,
        unmasked: Callable[[bool], Kernel],
        masked: Callable[[bool], Kernel],
    ) -> Tensor:
        wide = torch.promote_types(q.dtype, torch.float32)
        out = q.new_empty((len(q) + 1, *q.shape[1:]), dtype=wide)
        lse = out.new_empty(out.shape[:2])
        ctx.near = [(batch, unmasked(True) if batch.is_causal else masked(False)) for batch in plan.near]
        ctx.far = [(queries, keys, unmasked(False)) for queries, keys in plan.far]
        for batch, kernel in ctx.near:
            states = _take(batch.queries, batch.rows, q) + _take(batch.keys, batch.rows, k, v)
            for whole, part in zip((out, lse), kernel.forward(*states, batch.mask(q.dtype)), strict=True):
                whole.index_copy_(0, batch.results, _flat(part, wide))
        for queries, keys, kernel in ctx.far:
            parts = kernel.forward(*_take(queries, 1, q), *_take(keys, 1, k, v), None)
            _merge(out[queries], lse[queries], *(_flat(part, wide) for part in parts))
        out = out[:-1]
        if sinks is not None:
            _merge(out, lse[:-1], out.new_zeros(()), sinks.to(wide))
        lse[-1] = UNSEEN  # so padding adds nothing to any gradient
        out = out.to(q.dtype)
        ctx.save_for_backward(q, k, v, sinks, out, lse)
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        q, k, v, sinks, out, lse = ctx.saved_tensors
        grad, wide = grad.contiguous(), lse.dtype
        dq = lse.new_empty((len(lse), *q.shape[1:]))
        dk, dv = lse.new_zeros(k.shape), lse.new_zeros(v.shape)

        def grads(kernel: Kernel, rows: int, queries: Any, results: Any, keys: Tensor, mask: Tensor | None) -> Tensor:
            some_grad, some_q, some_out = _take(queries, rows, grad, q, out)
            (some_k, some_v), (some_lse,) = _take(keys, rows, k, v), _take(results, rows, lse)
            parts = kernel.backward(some_grad, some_q, some_k, some_v, some_out, some_lse, mask)
            dk.index_add_(0, keys, _flat(parts[1], wide))
            dv.index_add_(0, keys, _flat(parts[2], wide))
            return _flat(parts[0], wide)

        with torch.autocast(q.device.type, enabled=False):
            for batch, kernel in ctx.near:
                part = grads(kernel, batch.rows, batch.queries, batch.results, batch.keys, batch.mask(q.dtype))
                dq.index_copy_(0, batch.results, part)
            for queries, keys, kernel in ctx.far:
                dq[queries].add_(grads(kernel, 1, queries, queries, keys, None))
        dsinks = None
        if ctx.needs_input_grad[3]:
            dsinks = -((sinks - lse[:-1]).exp() * (grad.to(wide) * out).sum(-1)).sum(0)
        return dq[:-1], dk, dv, dsinks, None, None, None  # autograd casts each gradient to its input's dtype


def _take(places: Tensor | slice, rows: int, *states: Tensor) -> list[Tensor]:
    """Select tokens from (tokens, heads, ...) tensors, and reshape them to the kernels' (rows, heads, tokens, ...)."""
    parts = (
        each[places].contiguous() if isinstance(places, slice) else each.index_select(0, places) for each in states
    )
    return [part.unflatten(0, (rows, -1)).transpose(1, 2) for part in parts]


def _flat(part: Tensor, dtype: torch.dtype) -> Tensor:
    return part.transpose(1, 2).flatten(0, 1).to(dtype)


def _merge(out: Tensor, lse: Tensor, more_out: Tensor, more_lse: Tensor) -> None:
    """Merge the attention over more keys into `out` and `lse`, in place."""
    out.lerp_(more_out, (more_lse - lse).sigmoid()[..., None])
    lse.copy_(torch.logaddexp(lse, more_lse))
