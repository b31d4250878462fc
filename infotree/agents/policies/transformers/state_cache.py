"""The states of a hybrid model's recurrent layers, saved at the places where a later request may start."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from infotree.agents.policies.transformers.prefix_index import ROOT
from infotree.agents.policies.transformers.recurrent_layers import NO_STATE, Forward, Piece, Schedule, State

_SCRATCH = 1  # the row for a state that is known already. It is never read.
_RESERVED = 2
STATES_PER_REQUEST = 3  # one to run in, and two for the episodes that wait for a tool or may be forked


class _Run(NamedTuple):
    """Prompt tokens that one request reads in this pass."""

    parent: int  # the slot before the first
    place: int  # the first one's index in the pass
    slots: list[int]


class StateCache:
    """Recurrent states, each named by the slot that the key-value cache gives its last token.

    A state is as large as the keys and values of hundreds of tokens, so few are saved: where a prompt ends, where
    prompts part, and where a turn ends. A request starts from the last one on its path. There is room for three states
    for each of `batch_size` requests, and for more only while one pass needs them. The least recently used go first.
    """

    def __init__(self, batch_size: int) -> None:
        self._most = _RESERVED + STATES_PER_REQUEST * batch_size
        self._rows = {ROOT: NO_STATE}  # by slot, for saved states and those of the running requests
        self._saved: dict[int, bool] = {}  # the oldest first, each with whether more than one request may want it
        self._free: list[int] = []
        self._size = _RESERVED
        self._layers: dict[int, State] = defaultdict(dict)
        self._runs: list[_Run] = []
        self._in_runs: set[int] = set()
        self._schedule = Schedule([])

    def resume(self, known: list[int], is_whole_prompt: bool) -> list[int]:
        """Return the longest start of the slots `known` that ends in a state, even one that this pass will compute."""
        for count in range(len(known), 0, -1):
            if (slot := known[count - 1]) in self._rows or slot in self._in_runs:
                self._save(slot, is_fork=slot not in self._rows or (is_whole_prompt and count == len(known)))
                return known[:count]
        return []

    def read(self, parent: int, place: int, slots: list[int], last_known: int) -> None:
        """Record that this pass reads prompt tokens, which leave the path of an earlier request after `last_known`."""
        self._runs.append(_Run(parent, place, slots))
        self._in_runs.update(slots)
        for slot in (last_known, slots[-1]):
            if slot in self._in_runs:
                self._save(slot, is_fork=True)

    def release(self, path: np.ndarray) -> None:
        """Save the state in which a request finished. The forks on its path count as used, the first one last."""
        slots = path.tolist()
        self._save(slots[-1], is_fork=False)
        for slot in filter(self._saved.get, reversed(slots)):
            self._save(slot, is_fork=True)

    def forget(self, slots: Iterable[int]) -> None:
        """Drop the states of these slots, if they have any."""
        for slot in slots:
            if slot in self._rows:
                self._free.append(self._rows.pop(slot))
                self._saved.pop(slot, None)

    def plan(self, tips: Sequence[tuple[int, int]], place: int, in_use: Iterable[int]) -> None:
        """Prepare for a pass over the tokens given to `read`, and then the tips.

        Args:
            tips: The parent's slot and the own slot of each token that a request has just sampled.
            place: The first tip's index in the pass.
            in_use: The last slot of each running request, whose state must stay.
        """
        busy = {*in_use, *self._in_runs, *(run.parent for run in self._runs), *(parent for parent, _ in tips)}
        batches = self._prompt_batches(busy)
        if tips:  # they are one batch, which reads before it writes, so a tip can take over its parent's row
            sources = [self._rows[parent] for parent, _ in tips]
            self.forget(parent for parent, _ in tips if parent != ROOT and parent not in self._saved)
            targets = [_SCRATCH if slot in self._rows else self._new_row(slot, busy) for _, slot in tips]
            batches.append(list(map(Piece, place + np.arange(len(tips))[:, None], sources, targets)))
        self._schedule, self._runs, self._in_runs = Schedule(batches), [], set()

    def recur(self, layer: int, forward: Forward, hidden: torch.Tensor) -> torch.Tensor:
        """Run one recurrent layer of the pass that was planned."""
        return self._schedule.run(forward, hidden, _Rows(self._layers[layer], self._size))

    def _prompt_batches(self, busy: set[int]) -> list[list[Piece]]:
        """Cut the runs at the states to save. Only pieces of one length share a batch, as padding spoils a state."""
        batches, levels = defaultdict(list), defaultdict[int, int](int)
        for parent, place, slots in self._runs:
            start = 0
            for end, slot in enumerate(slots, 1):
                if slot in self._saved:
                    levels[slot] = levels[parent] + 1
                    piece = Piece(place + np.arange(start, end), self._rows[parent], self._new_row(slot, busy))
                    batches[levels[slot], end - start].append(piece)
                    parent, start = slot, end
        return [batches[key] for key in sorted(batches)]

    def _save(self, slot: int, is_fork: bool) -> None:
        self._saved[slot] = self._saved.pop(slot, False) or is_fork

    def _new_row(self, slot: int, busy: set[int]) -> int:
        if not self._free and self._size >= self._most:
            self.forget([each for each in self._saved if each not in busy][:1])
        if not self._free:  # in bulk, since growing copies every state
            more = min(self._size, self._most - self._size) if self._size < self._most else 1 + self._size // 8
            self._free += range(self._size + more - 1, self._size - 1, -1)
            self._size += more
        row = self._rows[slot] = self._free.pop()
        return row


class _Rows(NamedTuple):
    """One layer's states, as rows of tensors that grow to `size`. The row `NO_STATE` stays zero."""

    tensors: State
    size: int

    def read(self, numbers: list[int]) -> State:
        return {key: each[numbers] for key, each in self.tensors.items()}

    def write(self, numbers: list[int], state: State) -> None:
        for key, new in state.items():
            if len(old := self.tensors.get(key, new[:0])) < self.size:
                self.tensors[key] = old.new_zeros(self.size, *old.shape[1:])
                self.tensors[key][: len(old)] = old
            self.tensors[key][numbers] = new.to(old.dtype)
