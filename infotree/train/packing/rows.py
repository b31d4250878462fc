"""Pure functions that turn trees into training rows, and group the rows into micro-batches."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from infotree.agents.image_spans import ImageSpan
from infotree.search.nodes import Node
from infotree.search.tree import Tree


@dataclass(frozen=True, eq=False)
class Row:
    """One token sequence of an episode, with the tokens to train in it and their advantages."""

    ids: np.ndarray
    trained: np.ndarray  # the places in `ids` of the tokens that are trained
    logprobs: np.ndarray  # of the trained tokens, as sampled
    advantage: float | np.ndarray  # one for all trained tokens, or one for each
    tree: int = 0  # rows of one tree stay together
    off_policy: bool = False  # sampled at another temperature than the one that is trained
    pictures: tuple[ImageSpan, ...] = ()
    is_imitated: bool = False  # not sampled at all, so `logprobs` mean nothing
    share: float = 1.0  # its part of its episode's trained tokens; below 1 if the episode has several sequences

    @cached_property
    def spelling(self) -> np.ndarray:
        """The ids for comparing prefixes. Each picture starts with a number of its own, as all have the same tokens."""
        spelt = self.ids.copy() if self.pictures else self.ids
        for each in self.pictures:
            spelt[each.start] = -1 - int(each.name[:15], 16)
        return spelt

    @property
    def token_advantages(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.advantage, np.float32), self.trained.shape)


class _TrainedSpan(NamedTuple):
    """The tokens of one node that a row trains."""

    start: int
    logprobs: tuple[float, ...]
    advantage: float


# For a process that has run out of rows: every process must take part in each forward and backward pass.
FILLER = Row(np.zeros(2, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float32), 0.0)


def rows_of(trees: Iterable[Tree], mask_token_limit: bool = False, by_turn: bool = False) -> list[Row]:
    """Return a row for each sequence of each leaf that has an advantage, or with `by_turn` for each of its turns.

    With `mask_token_limit`, an episode that ran out of tokens has a row with nothing to train.
    """
    rows: list[Row] = []
    for number, tree in enumerate(trees):
        for leaf in tree.leaves:
            if leaf.advantage is not None:
                is_masked = mask_token_limit and leaf.turn.ending == "token_limit"
                own = list(_rows_of_leaf(tree, leaf, number, is_masked, by_turn))
                rows += own if by_turn or len(own) == 1 else _with_shares(own)
    return rows


def _with_shares(rows: list[Row]) -> list[Row]:
    total = sum(len(row.trained) for row in rows)
    return [replace(row, share=len(row.trained) / total if total else 1 / len(rows)) for row in rows]


def _rows_of_leaf(tree: Tree, leaf: Node, number: int, is_masked: bool, by_turn: bool) -> Iterator[Row]:
    credits, is_off_policy = tree.credits(leaf), tree.origin(leaf).temperature is not None
    for tokens, sampled in tree.sequences(leaf):
        groups: list[list[_TrainedSpan]] = []  # each becomes a row
        for node, start in sampled:
            if (credit := credits[node.depth - 1]) is not None:
                if not groups or (by_turn and not is_masked and not tree.nodes[node.parent or 0].turn.cut):
                    groups.append([])
                groups[-1].append(_TrainedSpan(start, () if is_masked else node.turn.logprobs, tree.weight * credit))
        (last, last_start), whole = sampled[-1], np.array(tokens.ids)  # the rows of a sequence are views of it
        for group in groups:
            trained = np.concatenate([each.start + np.arange(len(each.logprobs)) for each in group])
            logprobs = np.array([logprob for each in group for logprob in each.logprobs], np.float32)
            advantages, lengths = [each.advantage for each in group], [len(each.logprobs) for each in group]
            advantage = np.repeat(advantages, lengths) if len(set(advantages)) > 1 else advantages[0]
            # The last observation was never in the model's input, and may not fit its context.
            ids = whole[: last_start + len(last.turn.ids) if is_masked else trained[-1] + 1]
            pictures = tuple(each for each in tokens.pictures if each.start < len(ids))
            yield Row(ids, trained, logprobs, advantage, number, is_off_policy, pictures)


def shared_length(first: Row, second: Row) -> int:
    """Return how many tokens two rows have in common at their start."""
    length = min(len(first.ids), len(second.ids))
    differences = np.flatnonzero(first.spelling[:length] != second.spelling[:length])
    return int(differences[0]) if len(differences) else length


def split_padded(rows: Iterable[Row], most_tokens: int) -> list[list[Row]]:
    """Group rows into padded micro-batches. The longest go first, so that any lack of memory shows at once."""
    batches: list[list[Row]] = []
    for row in sorted(rows, key=lambda row: -len(row.ids)):
        if not batches or (len(batches[-1]) + 1) * len(batches[-1][0].ids) > most_tokens:
            batches.append([])
        batches[-1].append(row)
    return batches


def split_packed(rows: Iterable[Row], most_tokens: int) -> list[list[Row]]:
    """Group rows so that each follows the row it shares most tokens with. A tree is split only if it has to be."""
    trees = [sorted(tree, key=_spelling) for _, tree in groupby(rows, key=lambda row: row.tree)]
    batches: list[list[Row]] = []
    used = 0
    for tree in sorted(trees, key=lambda tree: _spelling(tree[0])):
        rest = sum(map(_cost, tree[1:], tree))
        fits_alone = len(tree[0].ids) + rest <= most_tokens
        for row in tree:
            cost = _cost(row, batches[-1][-1]) if batches else 0
            if not batches or used + cost + (rest if fits_alone and row is tree[0] else 0) > most_tokens:
                batches.append([])
                used, cost = 0, len(row.ids)
            batches[-1].append(row)
            used += cost
    return batches


def _spelling(row: Row) -> bytes:
    return row.spelling.tobytes()  # in any order of this kind, rows with a common start are neighbours


def _cost(row: Row, before: Row) -> int:
    return len(row.ids) - shared_length(row, before)


def padded(values: Sequence[np.ndarray], width: int, fill: float = 0) -> np.ndarray:
    table = np.full((len(values), width), fill, values[0].dtype)
    for line, value in zip(table, values, strict=True):
        line[: len(value)] = value
    return table
