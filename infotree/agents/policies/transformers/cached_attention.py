"""Attention over a key-value cache in which every token has one slot, however many sequences share it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from infotree.agents.policies.transformers.attention_lines import AttentionLine, Span, batch_lines, build_lines
from infotree.agents.policies.transformers.prefix_index import ROOT

# The keys that one batch may gather, and the overhead of one more batch in keys. A CPU is fastest while the gathered
# keys stay in its own cache, and a GPU with few calls.
_CPU_LIMITS, _GPU_LIMITS = (1 << 12, 1 << 8), (1 << 18, 1 << 14)
_FEW_QUERIES = 16
_SINK_WIDTH = 8  # a sink needs one more number in each head, and the kernels need a multiple of 8


class CachedAttention:
    """The attention of one forward pass. Each layer stores its keys and values, then each span attends to its path.

    Args:
        cache: The keys and the values of each layer, as (slots, heads, size). Missing layers are added.
        size: How many slots there must be.
        slots: Where each of the pass's tokens is stored.
        spans: The runs of queries. Each of the pass's tokens is in exactly one span.
    """

    def __init__(self, cache: list[list[torch.Tensor]], size: int, slots: list[int], spans: Sequence[Span]) -> None:
        self._cache, self._size, self._slots, self._spans = cache, size, slots, spans
        self._plans: dict[Any, _PassTensors] = {}  # layers may differ in their window and their device
        self.calls = 0
        self.windows: set[int | None] = set()

    def attend(
        self,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        window: int | None,
        sinks: torch.Tensor | None = None,
        **options: Any,
    ) -> torch.Tensor:
        """Run one layer's attention. The inputs are (1, heads, tokens, size), the output (1, tokens, heads, size).

        A sink is an extra score in a head's softmax. The root's slot, whose value is zero, serves as its key: the heads
        are widened by a number that is 1 in that key, 0 in all others, and the sink in a query.
        """
        if sinks is not None:
            options["scale"] = options["scale"] or query.size(3) ** -0.5
            query, key, value = (torch.nn.functional.pad(each, (0, _SINK_WIDTH)) for each in (query, key, value))
            query[..., -1] = sinks[:, None] / options["scale"]
        if (kind := (window, value.device, value.dtype, sinks is not None)) not in self._plans:
            self._plans[kind] = _PassTensors(self._slots, self._spans, *kind)
            self.windows.add(window)
        plan = self._plans[kind]
        keys, values = self._store(plan.slots, key[0].transpose(0, 1), value[0].transpose(0, 1))
        if sinks is not None:
            keys[ROOT, :, -1] = 1
        queries = query[0].transpose(0, 1).index_select(0, plan.queries).split(plan.sizes)
        outputs = [
            _attend(part, keys.index_select(0, slots), values.index_select(0, slots), mask, options)
            for part, slots, mask in zip(queries, plan.keys, plan.masks, strict=True)
        ]
        output = torch.cat(outputs).index_select(0, plan.order)[None]
        return output if sinks is None else output[..., :-_SINK_WIDTH]

    def _store(self, slots: torch.Tensor, *states: torch.Tensor) -> list[torch.Tensor]:
        if self.calls == len(self._cache):
            self._cache.append([new.new_zeros(ROOT + 1, *new.shape[1:]) for new in states])
        layer = self._cache[self.calls]
        self.calls += 1
        for place, (old, new) in enumerate(zip(layer, states, strict=True)):
            if len(old) < self._size:
                layer[place] = old.new_empty(self._size, *old.shape[1:])
                layer[place][: len(old)] = old
            layer[place].index_copy_(0, slots, new)
        return layer


class _PassTensors:
    """The index tensors and masks of one forward pass, shared by all layers with the same window, device and dtype."""

    def __init__(
        self,
        slots: list[int],
        spans: Sequence[Span],
        window: int | None,
        device: torch.device,
        dtype: torch.dtype,
        sees_root: bool,
    ) -> None:
        self.keys: list[torch.Tensor] = []
        self.masks: list[torch.Tensor] = []
        self.sizes: list[int] = []
        queries = []
        for batch in batch_lines(build_lines(spans, window), *(_CPU_LIMITS if device.type == "cpu" else _GPU_LIMITS)):
            places, keys, mask = _padded(batch, sees_root)
            queries.append(places)
            self.sizes.append(len(places))
            self.keys.append(torch.from_numpy(keys).to(device))
            self.masks.append(torch.from_numpy(mask).to(device, dtype))
        places = np.concatenate(queries)
        self.slots, self.queries, self.order = (
            torch.from_numpy(each).to(device)
            for each in (np.array(slots), np.maximum(places, 0), places.argsort()[-len(slots) :])
        )


def _padded(batch: list[AttentionLine], sees_root: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pad a batch to one shape. Return the queries' indices (-1 for padding), the keys' slots, and the mask."""
    width, length = len(batch[0].queries), max(len(line.keys) for line in batch) + sees_root
    places: list[int] = []
    keys = np.full((len(batch), length), ROOT)
    mask = np.full((len(batch), 1, width, length), -np.inf, np.float32)
    if sees_root:
        mask[..., -1] = 0
    for row, line in enumerate(batch):
        keys[row, : len(line.keys)] = line.keys
        for query, (start, stop) in enumerate(zip(line.starts, line.stops, strict=True)):
            mask[row, 0, query, start:stop] = 0
        if line.shared:
            mask[row, ..., : line.shared] = 0
        places += line.queries
        if spare := width - len(line.queries):
            mask[row, 0, -spare:, 0] = 0  # padding sees one key, or its softmax would have nothing to divide by
            places += [-1] * spare
    return np.array(places), keys.ravel(), mask


def _attend(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, options: dict[str, Any]
) -> torch.Tensor:
    """Run attention on one padded batch. All tensors but the mask are (tokens, heads, size), line after line."""
    rows, _, width, length = mask.shape
    heads, groups = query.size(1), key.size(1)
    key, value = (each.view(rows, length, groups, -1).transpose(1, 2) for each in (key, value))
    attention = torch.nn.functional.scaled_dot_product_attention
    # Heads that share their keys are treated as extra queries, where that is cheaper than copying the keys.
    if width == 1:
        return attention(query.view(rows, groups, heads // groups, -1), key, value, mask, **options).flatten(1, 2)
    if heads > groups and width <= _FEW_QUERIES:
        query = query.view(rows, width, heads, -1).transpose(1, 2).reshape(rows, groups, -1, query.size(2))
        output = attention(query, key, value, mask.repeat(1, 1, heads // groups, 1), **options)
        return output.reshape(rows, heads, width, -1).transpose(1, 2).flatten(0, 1)
    if heads > groups:
        key, value = (each.repeat_interleave(heads // groups, dim=1) for each in (key, value))
    query = query.view(rows, width, heads, -1).transpose(1, 2)
    return attention(query, key, value, mask, **options).transpose(1, 2).flatten(0, 1)
