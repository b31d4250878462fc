"""The size of the tiles in which TRL's fused head computes logits."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from trl.kernels import chunked_logprob

_CPU_LOGITS = 1 << 19  # the logits in one tile
_LEAST_TOKENS = 64  # with fewer, reading the head's weights would take most of the time


@contextmanager
def tiles_for(device: torch.device, vocabulary: int) -> Iterator[None]:
    """Shrink TRL's GPU-sized tiles on a CPU, whose dozen passes over a tile are much faster if it stays in cache."""
    before = chunked_logprob.TOKEN_CHUNK_SIZE
    if device.type == "cpu":
        chunked_logprob.TOKEN_CHUNK_SIZE = min(max(_CPU_LOGITS // vocabulary, _LEAST_TOKENS), before)
    try:
        yield
    finally:
        chunked_logprob.TOKEN_CHUNK_SIZE = before
