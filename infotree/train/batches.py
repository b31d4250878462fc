"""From trees to micro-batches, in pure functions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch

from infotree.search.tree import Tree


@dataclass(frozen=True)
class Row:
    """One episode from its prompt to its leaf."""

    ids: Sequence[int]
    trained: Sequence[bool]
    logprobs: Sequence[float]  # as sampled
    advantage: float


# For a process that has run out of rows: every process must take part in each forward and backward pass.
FILLER = Row(ids=(0, 0), trained=(False, False), logprobs=(0.0, 0.0), advantage=0.0)


def rows_of(trees: Iterable[Tree], mask_truncated: bool = False) -> list[Row]:
    """A row for every leaf. With `mask_truncated`, an episode that ran out of tokens has nothing to train."""
    rows = []
    for tree in trees:
        for leaf in tree.leaves:
            assert leaf.advantage is not None
            ids, sampled, logprobs = tree.tokens(leaf)
            if mask_truncated and leaf.turn.ending == "token_limit":
                sampled = [False] * len(ids)
            rows.append(Row(ids, sampled, logprobs, leaf.advantage))
    return rows


def micro_batch_sizes(counts: Sequence[int], most: int) -> list[int]:
    """Sizes that use up every process's count of rows exactly, so that all can run the same sizes in step.

    There is always one, so that a step without rows still gives gradients, of zero.
    """
    sizes, done = [], 0
    for count in sorted(counts):
        while done < count:
            sizes.append(min(most, count - done))
            done += sizes[-1]
    return sizes or [1]


def collate(rows: Sequence[Row], pad_id: int, multiple: int | None, longest: int | None) -> dict[str, torch.Tensor]:
    """The rows under the names that TRL's loss reads.

    All padding is on the right, since TRL passes no position ids and padding on the left would shift a model with
    learned positions. So the "prompt" is only what precedes every row's first trained token, and `tool_mask` hides
    the rest of a longer prompt as it hides tool output.
    """
    split = min(row.trained.index(True) if any(row.trained) else len(row.ids) - 1 for row in rows)
    width = max(len(row.ids) for row in rows)
    if multiple:
        width = min(-(-width // multiple) * multiple, longest or width + multiple)

    def padded(values: Iterable[Sequence[float]], pad: float, dtype: torch.dtype) -> torch.Tensor:
        return torch.tensor([[*row, *[pad] * (width - len(row))] for row in values], dtype=dtype)

    ids = padded((row.ids for row in rows), pad_id, torch.long)
    attention = padded(([1] * len(row.ids) for row in rows), 0, torch.long)
    return {
        "prompt_ids": ids[:, :split],
        "prompt_mask": attention[:, :split],
        "completion_ids": ids[:, split:],
        "completion_mask": attention[:, split:],
        "tool_mask": padded((row.trained for row in rows), 0, torch.long)[:, split:],
        "sampling_per_token_logps": padded((row.logprobs for row in rows), 0.0, torch.float32)[:, split:],
        "advantages": torch.tensor([row.advantage for row in rows], dtype=torch.float32),
    }
