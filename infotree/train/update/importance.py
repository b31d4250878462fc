"""Importance weights, for tokens that were sampled from another distribution than the one that is trained."""

from collections import Counter
from collections.abc import Sequence

import torch

MODES = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")
_RESCUE_CAP = 2.0
_SAMPLED = "sampling_per_token_logps"


def importance_weights(
    log_ratios: torch.Tensor, mode: str, low: float | None, high: float | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each token's importance weight, and whether its ratio was out of bounds.

    Args:
        log_ratios: Trained minus sampled log-probabilities, with a row for each episode and 0 for padding.
        mode: One of `MODES`. The ratio is a token's or its episode's. Out of bounds, it becomes the bound or 0.
        low, high: The bounds, if any.
    """
    if mode.startswith("sequence"):
        log_ratios = log_ratios.sum(-1, keepdim=True).expand_as(log_ratios)
    ratios = log_ratios.exp()
    bounded = ratios.clamp(low or 0.0, high)
    outside = bounded != ratios
    return bounded if mode.endswith("truncate") else ratios.masked_fill(outside, 0.0), outside


def on_policy(inputs: dict[str, torch.Tensor], logprobs: torch.Tensor) -> dict[str, torch.Tensor]:
    """Weight the tokens of the `off_policy` rows by their truncated ratios, and then treat them as on-policy."""
    tokens, sampled = inputs["off_policy"][:, None] & inputs["completion_mask"].bool(), inputs[_SAMPLED]
    weights, _ = importance_weights(torch.where(tokens, logprobs - sampled, 0.0), "token_truncate", None, _RESCUE_CAP)
    return weighted(inputs, weights) | {_SAMPLED: torch.where(tokens, logprobs, sampled)}


def weighted(inputs: dict[str, torch.Tensor], weights: torch.Tensor) -> dict[str, torch.Tensor]:
    return inputs | {"advantages": inputs["advantages"].view(len(weights), -1) * weights}


class Mismatch:
    """The sampler's mismatch with the trainer, summed over tokens so that micro-batches and processes count by size."""

    def __init__(self) -> None:
        self.sums: Counter[str] = Counter()
        self.tokens, self.widest = 0, 0.0

    def add(self, log_ratios: torch.Tensor, weights: torch.Tensor, outside: torch.Tensor) -> None:
        """Add a micro-batch to the totals. Each argument has one entry for each trained token."""
        if not len(log_ratios):
            return
        masked = outside & (weights == 0)
        metrics = {"gap": log_ratios.abs(), "weight": weights, "masked": masked, "truncated": outside & ~masked}
        self.sums.update({name: values.sum().item() for name, values in metrics.items()})
        self.tokens += len(log_ratios)
        self.widest = max(self.widest, log_ratios.abs().max().item())


def summarise_mismatch(parts: Sequence[Mismatch]) -> dict[str, float]:
    if not (tokens := sum(part.tokens for part in parts)):
        return {}
    names = dict.fromkeys(name for part in parts for name in part.sums)
    means = {f"sampler/{name}": sum(part.sums[name] for part in parts) / tokens for name in names}
    return means | {"sampler/gap_max": max(part.widest for part in parts)}
