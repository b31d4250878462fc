"""Splits a forward pass's attention into lines (queries that read one list of keys), and batches similar lines."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

Span = tuple[np.ndarray, int, int]  # a sequence's cache slots, its first query's index in the pass, its query count

_WORTH_SHARING = 128  # with fewer keys, finding a shared prefix takes longer than reading it twice
_QUERIES_PER_READ = 10  # reading a key from the cache takes about as long as this many queries' work on it
_PADDING_ALLOWED = 1.3  # the most work in a padded batch, relative to its lines without padding


class AttentionLine(NamedTuple):
    """Queries that read one list of keys. Query i sees the first `shared` keys and `keys[starts[i] : stops[i]]`."""

    keys: np.ndarray  # slots of the cache
    shared: int
    queries: list[int]  # indices among the pass's tokens
    starts: list[int]
    stops: list[int]


def build_lines(spans: Sequence[Span], window: int | None) -> list[AttentionLine]:
    lines, singles = [], []
    for path, place, count in spans:
        keys = path[-(window + count - 1) :] if window else path
        if count > 1:
            stops = list(range(len(keys) - count + 1, len(keys) + 1))
            starts = [max(stop - window, 0) for stop in stops] if window else [0] * count
            lines.append(AttentionLine(keys, 0, list(range(place, place + count)), starts, stops))
        elif len(keys) < _WORTH_SHARING:
            lines.append(AttentionLine(keys, 0, [place], [0], [len(keys)]))
        else:
            singles.append((keys, place))
    return lines + [_shared_line(*group) for group in _group_by_prefix(singles)]


def batch_lines(lines: Sequence[AttentionLine], most_keys: int, call_cost: int) -> Iterator[list[AttentionLine]]:
    """Yield batches of lines, the line with most queries first. `call_cost` is a batch's overhead, in keys."""
    batch: list[AttentionLine] = []
    work = length = 0
    for line in sorted(lines, key=lambda line: (len(line.queries), len(line.keys)), reverse=True):
        length, alone = max(length, len(line.keys)), _work(len(line.keys), len(line.queries))
        keys = (len(batch) + 1) * length
        allowed = _PADDING_ALLOWED * (work + alone) + call_cost * _QUERIES_PER_READ
        if batch and (keys > most_keys or _work(keys, len(batch[0].queries)) > allowed):
            yield batch
            batch, work, length = [], 0, len(line.keys)
        batch.append(line)
        work += alone
    yield batch


def _group_by_prefix(singles: list[tuple[np.ndarray, int]]) -> Iterator[tuple[list[tuple[np.ndarray, int]], int]]:
    """Yield the groups of single queries that gain by reading a common prefix once, each with the prefix's length."""
    group: list[tuple[np.ndarray, int]] = []
    shared = total = 0
    for keys, place in sorted(singles, key=lambda single: single[0].tobytes()):  # puts shared prefixes side by side
        if count := len(group):
            length = min(shared, len(keys))
            common = int(np.count_nonzero(keys[:length] == group[0][0][:length]))  # diverged paths never rejoin
            apart = _work(total - (count - 1) * shared, count) + _work(len(keys), 1)
            if _work(total + len(keys) - count * common, count + 1) < apart:
                group.append((keys, place))
                shared, total = common, total + len(keys)
                continue
            yield group, shared
        group, shared, total = [(keys, place)], len(keys), len(keys)
    if group:
        yield group, shared


def _shared_line(group: list[tuple[np.ndarray, int]], shared: int) -> AttentionLine:
    parts, bounds = [group[0][0][:shared]], [shared]
    for keys, _ in group:
        parts.append(keys[shared:])
        bounds.append(bounds[-1] + len(keys) - shared)
    return AttentionLine(np.concatenate(parts), shared, [place for _, place in group], bounds[:-1], bounds[1:])


def _work(keys: int, queries: int) -> int:
    return keys * (_QUERIES_PER_READ + queries)
