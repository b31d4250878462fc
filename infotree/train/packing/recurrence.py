"""Cuts a packed tree into the pieces on which a recurrent layer runs, so that a shared prefix is computed once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from infotree.agents.policies.transformers.recurrent_layers import NO_STATE, Piece, Schedule, State
from infotree.train.packing.blocks import PADDING_ALLOWED, forks_of

_UNUSED = -1  # the target of a piece that nothing follows
_CALL_COST = 256  # the overhead of one more batch, in tokens


def schedule_of(paths: Sequence[np.ndarray], own: Sequence[int], least_piece: int) -> Schedule:
    """Schedule a pack's rows, whose last `own` tokens are new.

    A piece ends where rows branch off. If it would have fewer than `least_piece` tokens, each branch repeats them.
    """
    inner, last = defaultdict(list), defaultdict(list)
    cuts = [(0, NO_STATE)]  # the depths at which the present path has states, and their numbers
    states = 0
    for path, count, forks in zip(paths, own, forks_of(paths, own), strict=True):
        while cuts[-1][0] > len(path) - count:
            cuts.pop()
        for depth, _ in forks:
            start, source = cuts[-1]
            if depth - start >= least_piece:
                states += 1
                inner[len(cuts), depth - start].append(Piece(path[start:depth], source, states))
                cuts.append((depth, states))
        start, source = cuts[-1]
        if count and start < len(path):
            last[source == NO_STATE].append(Piece(path[start:], source, _UNUSED))
    batches = [inner[key] for key in sorted(inner)] + [batch for each in last.values() for batch in _padded(each)]
    return Schedule(batches, least_width=2)  # for one token, a layer takes a kernel that has no backward pass


def _padded(pieces: list[Piece]) -> Iterator[list[Piece]]:
    batch: list[Piece] = []
    tokens = 0
    for piece in sorted(pieces, key=lambda piece: -len(piece.tokens)):
        tokens += len(piece.tokens)
        if batch and (len(batch) + 1) * len(batch[0].tokens) > PADDING_ALLOWED * tokens + _CALL_COST:
            yield batch
            batch, tokens = [], len(piece.tokens)
        batch.append(piece)
    yield batch


class GraphStates:
    """One layer's states in one pass. They stay in the autograd graph, which sums the gradients of their branches."""

    def __init__(self) -> None:
        self._states: dict[int, State] = {NO_STATE: {}}

    def read(self, numbers: list[int]) -> State:
        states = [self._states[number] for number in numbers]
        return {key: torch.stack([state[key] for state in states]) for key in states[0]}

    def write(self, numbers: list[int], state: State) -> None:
        for row, number in enumerate(numbers):
            if number != _UNUSED:
                self._states[number] = {key: each[row] for key, each in state.items()}
