"""Cuts a packed tree's attention into blocks, so that each pair of a query and a key on its path is in exactly one.

A pack is in depth-first order, so all that follows a shared prefix is one stretch of it. That stretch attends to the
prefix in one `Far` block, which needs no mask. What is left is a `Near` piece for each run of tokens: the run itself,
and any shared tokens that were too few to be worth a call of their own. Pieces of like shape run as one batch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_LEAST_FAR_KEYS = 16  # fewer keys cost less to attend to in a near piece than to merge
PADDING_ALLOWED = 1.3  # the most work in a padded batch, relative to its pieces without padding
_WINDOW_QUERIES = 128  # the queries in one piece under a sliding window


@dataclass(frozen=True)
class Costs:
    """A device's overhead and limits for blocks. Work is counted in pairs of a query and a key."""

    call: int  # the overhead of one more block
    most_masked: int  # the most work in one masked batch, which is the size of its mask
    most_keys: int  # the most keys that one batch copies


class Far(NamedTuple):
    """A block without a mask, in which every query sees every key."""

    queries: slice
    keys: np.ndarray


class Near(NamedTuple):
    """Part of a path, whose last `own` tokens are the queries."""

    path: np.ndarray
    own: int

    @property
    def shared(self) -> int:
        return len(self.path) - self.own


def whole_paths(paths: Sequence[np.ndarray], own: Sequence[int], costs: Costs) -> tuple[list[Near], list[Far]]:
    """Split full attention into blocks. A row's last `own` tokens are new; the rest are a prefix of the row before."""
    near: list[Near] = []
    far: list[Far] = []
    # Far blocks already cover a path's tokens up to these depths, as keys for all tokens that follow them.
    depths = [0]
    worth = 4 * costs.call  # a far block must repay its merge, and the splitting of a piece in two

    def add_piece(path: np.ndarray, start: int, end: int) -> None:
        first = depths[-1]
        if first < start < end and (end - start) * (end - first) >= 4 * worth:  # too large for a mask
            far.append(Far(slice(path[start], path[end - 1] + 1), path[first:start]))
            first = start
        if start < end:
            near.append(Near(path[first:end], end - start))

    for path, count, forks in zip(paths, own, forks_of(paths, own), strict=True):
        start = len(path) - count
        while depths[-1] > start:
            depths.pop()
        for depth, end in forks:
            keys, after = path[depths[-1] : depth], path[depth - 1] + 1
            if len(keys) >= _LEAST_FAR_KEYS and len(keys) * (end - after) >= worth:
                add_piece(path, start, depth)
                far.append(Far(slice(after, end), keys))
                depths.append(start := depth)
        add_piece(path, start, len(path))
    return near, far


def forks_of(paths: Sequence[np.ndarray], own: Sequence[int]) -> Iterator[list[tuple[int, int]]]:
    """Yield each row's forks: a depth in its own tokens where rows branch off, and the pack index where they end."""
    shared = [*(len(path) - count for path, count in zip(paths, own, strict=True)), -1]
    starts = [0, *np.cumsum(own).tolist()]
    shallower = list(range(1, len(shared)))  # the next row that shares less
    for row in reversed(range(len(paths))):
        while shared[shallower[row]] >= shared[row]:
            shallower[row] = shallower[shallower[row]]
    for row in range(len(paths)):
        forks, other = [], row + 1
        while shared[other] > shared[row]:
            forks.append((shared[other], starts[shallower[other]]))
            other = shallower[other]
        yield forks[::-1]


def windows(paths: Sequence[np.ndarray], own: Sequence[int], window: int) -> list[Near]:
    """Split sliding-window attention into blocks. All are near, since each token of a stretch sees different keys."""
    return [
        Near(path[max(start - window + 1, 0) : start + _WINDOW_QUERIES], min(_WINDOW_QUERIES, len(path) - start))
        for path, count in zip(paths, own, strict=True)
        for start in range(len(path) - count, len(path), _WINDOW_QUERIES)
    ]


def batches(pieces: Sequence[Near], costs: Costs) -> Iterator[list[Near]]:
    batch: list[Near] = []
    work = shared = width = 0
    for piece in sorted(pieces, key=lambda piece: (piece.shared == 0, -piece.own, -piece.shared)):
        shared, width, alone = max(shared, piece.shared), max(width, piece.own), piece.own * len(piece.path)
        keys = (len(batch) + 1) * (shared + width)
        is_large = keys > costs.most_keys or (shared and keys * width > costs.most_masked)
        if batch and (is_large or keys * width > PADDING_ALLOWED * (work + alone) + costs.call):
            yield batch
            batch, work, shared, width = [], 0, piece.shared, piece.own
        batch.append(piece)
        work += alone
    yield batch
