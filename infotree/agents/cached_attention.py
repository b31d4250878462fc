"""Attention over a key-value cache in which every token has one slot, however many texts share it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from infotree.agents.prefix_index import ROOT

Span = tuple[np.ndarray, int, int]  # a path; where its last tokens start among the pass's tokens; how many they are

_PADDING_ALLOWED = 1.3  # a batch's work, over that of its spans alone
# The keys that one batch may gather, and the overhead of one more batch in mask entries. A CPU is fastest while the
# gathered keys stay in its own cache, and a GPU with few calls.
_CPU_LIMITS, _GPU_LIMITS = (1 << 12, 1 << 11), (1 << 18, 1 << 16)


class Pass:
    """One forward pass. Each layer stores its keys and values, and then each span attends to its own path.

    Args:
        cache: The keys and the values of each layer, as (slots, heads, size). Missing layers are added.
        size: How many slots there must be.
        slots: Where each of the pass's tokens is stored.
        spans: Between them they hold each of the pass's tokens once.
    """

    def __init__(self, cache: list[list[torch.Tensor]], size: int, slots: list[int], spans: Sequence[Span]) -> None:
        self._cache, self._size, self._slots, self._spans = cache, size, slots, spans
        self._plans: dict[Any, _Plan] = {}  # layers may differ in their window and their device
        self.calls = 0
        self.windows: set[int | None] = set()

    def attend(
        self, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, window: int | None, **options: Any
    ) -> torch.Tensor:
        """From (1, heads, tokens, size) to (1, tokens, heads, size)."""
        if (kind := (window, value.device, value.dtype)) not in self._plans:
            self._plans[kind] = _Plan(self._slots, self._spans, *kind)
            self.windows.add(window)
        plan = self._plans[kind]
        keys, values = self._store(plan.slots, key[0].transpose(0, 1), value[0].transpose(0, 1))
        queries = query[0].transpose(0, 1).index_select(0, plan.queries).split(plan.sizes)
        outputs = [
            _attend(part, keys.index_select(0, slots), values.index_select(0, slots), mask, options)
            for part, slots, mask in zip(queries, plan.keys, plan.masks, strict=True)
        ]
        return torch.cat(outputs).index_select(0, plan.order)[None]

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


class _Plan:
    """Spans of like shape in batches. Queries and keys are both padded on the left, so one diagonal serves a batch."""

    def __init__(
        self, slots: list[int], spans: Sequence[Span], window: int | None, device: torch.device, dtype: torch.dtype
    ) -> None:
        if window:
            spans = [(path[-(window + count - 1) :], start, count) for path, start, count in spans]
        self.keys: list[torch.Tensor] = []
        self.masks: list[torch.Tensor] = []
        queries = []
        for batch in _batches(spans, *(_CPU_LIMITS if device.type == "cpu" else _GPU_LIMITS)):
            paths, starts, counts = zip(*batch, strict=True)
            width, length = max(counts), max(map(len, paths))
            table = np.full((len(batch), length), ROOT)
            for line, path in zip(table, paths, strict=True):
                line[-len(path) :] = path
            hidden = (table == ROOT)[:, None, None]
            if width > 1:
                distance = np.arange(length - width, length)[:, None] - np.arange(length)
                # Padding attends to itself, or its softmax would have nothing to divide by.
                hidden = (hidden & (distance != 0)) | (distance < 0) | (distance >= (window or length))
            mask = torch.zeros(hidden.shape, dtype=dtype, device=device)
            self.masks.append(mask.masked_fill_(torch.from_numpy(hidden).to(device), -torch.inf))
            self.keys.append(torch.from_numpy(table.ravel()).to(device))
            offsets = np.array(counts)[:, None] + np.arange(-width, 0)
            queries.append(np.where(offsets < 0, -1, np.array(starts)[:, None] + offsets).ravel())
        self.sizes = [len(places) for places in queries]
        places = np.concatenate(queries)
        self.slots, self.queries, self.order = (
            torch.from_numpy(each).to(device)
            for each in (np.array(slots), places.clip(min=0), places.argsort()[-len(slots) :])
        )


def _batches(spans: Sequence[Span], most_keys: int, call_cost: int) -> Iterator[list[Span]]:
    batch: list[Span] = []
    work = length = 0
    for span in sorted(spans, key=lambda span: (-span[2], -len(span[0]))):
        own_length = len(span[0])
        length, alone = max(length, own_length), own_length * span[2]
        keys = (len(batch) + 1) * length
        if batch and (keys > most_keys or keys * batch[0][2] > _PADDING_ALLOWED * (work + alone) + call_cost):
            yield batch
            batch, work, length = [], 0, own_length
        batch.append(span)
        work += alone
    yield batch


def _attend(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor, options: dict[str, Any]
) -> torch.Tensor:
    """All but the mask are (tokens, heads, size), one row after another."""
    rows, _, width, length = mask.shape
    heads, groups = query.size(1), key.size(1)
    key, value = (each.view(rows, length, groups, -1).transpose(1, 2) for each in (key, value))
    attention = torch.nn.functional.scaled_dot_product_attention
    if width == 1:  # heads that share their keys go as so many queries, and the keys are read once
        query = query.view(rows, groups, heads // groups, -1)
        return attention(query, key, value, mask, **options).flatten(1, 2)
    if heads != groups:
        key, value = (each.repeat_interleave(heads // groups, dim=1) for each in (key, value))
    query = query.view(rows, width, heads, -1).transpose(1, 2)
    return attention(query, key, value, mask, **options).transpose(1, 2).flatten(0, 1)
