"""Runs TRL's own loss and its backward pass over the micro-batches of a step."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from trl import GRPOConfig, GRPOTrainer

from infotree.train.packing.layout import Scores
from infotree.train.update.importance import Mismatch, importance_weights, on_policy, weighted
from infotree.train.update.micro_batches import MicroBatch


def backward(trainer: GRPOTrainer, model: Any, micro_batches: list[MicroBatch], mismatch: Mismatch) -> torch.Tensor:
    """Accumulate the step's gradients, and return its loss. `mismatch` collects vLLM's deviations."""
    accelerator, total = trainer.accelerator, torch.zeros((), device=trainer.args.device)
    has_tokens = any(gather_object([each.weight for each in micro_batches]))
    # Without tokens, TRL's metrics are thrown away: its means would be 0, which would read as a collapse.
    with nullcontext() if has_tokens else patch.dict(trainer._metrics, train=defaultdict(list)):
        for micro_batch in micro_batches:
            is_last = micro_batch is micro_batches[-1]
            accelerator.gradient_state._set_sync_gradients(is_last)  # the entropy control reads it
            # FSDP would keep whole gradients on each process until they are synchronised.
            synchronising = nullcontext() if is_last or trainer.is_fsdp_enabled else accelerator.no_sync(model)
            with synchronising, micro_batch.layout.in_use(model):
                with trainer.compute_loss_context_manager(), _uneven_gathers(accelerator):
                    loss = _loss(trainer, model, micro_batch, mismatch) * micro_batch.weight
                accelerator.backward(loss)
            total += loss.detach()
    return total


def _loss(trainer: GRPOTrainer, model: Any, micro_batch: MicroBatch, mismatch: Mismatch) -> torch.Tensor:
    """Return TRL's loss. One forward pass serves both the importance weights and TRL, which is handed its result."""
    with trainer.accelerator.autocast():
        scores = micro_batch.layout.score(model, **({"output_router_logits": True} if trainer.aux_loss_enabled else {}))
    logprobs, inputs = scores.logprobs, micro_batch.inputs
    before_update = inputs.get("old_per_token_logps", logprobs.detach())  # absent if a batch serves only one step
    if "is_imitated" in inputs:  # the archive's wins were not sampled, so give them a ratio of 1
        sampled = torch.where(inputs["is_imitated"][:, None], before_update, inputs["sampling_per_token_logps"])
        inputs = inputs | {"sampling_per_token_logps": sampled}
    if "off_policy" in inputs:  # rescues, which were sampled at another temperature
        inputs = on_policy(inputs, before_update)
    if trainer.args.use_vllm:
        inputs = _corrected(inputs, before_update, trainer.args, mismatch)
    if "shares" in inputs:
        scores = _shared(scores, inputs["shares"], trainer.args.loss_type)
    with patch.object(trainer, "_get_per_token_logps_and_entropies", lambda *_, **__: scores):
        return trainer.compute_loss(model, inputs)


def _shared(scores: Scores, shares: torch.Tensor, loss_type: str) -> Scores:
    """Scale the rows' gradients, and keep their values, so that an episode of several rows weighs as one row."""

    def scaled(values: torch.Tensor, by: torch.Tensor) -> torch.Tensor:
        return values.detach() + (values - values.detach()) * by

    if loss_type in ("grpo", "sapo"):  # these take a mean within each row, where the others add its tokens up
        scores = scores._replace(logprobs=scaled(scores.logprobs, shares[:, None]))
    # The entropy bonus is a mean over the micro-batch's tokens, and is then weighted by the number of its rows.
    return scores._replace(entropies=None if scores.entropies is None else scaled(scores.entropies, shares.mean()))


def _corrected(
    inputs: dict[str, torch.Tensor], logprobs: torch.Tensor, args: GRPOConfig, mismatch: Mismatch
) -> dict[str, torch.Tensor]:
    """Weight the advantages by the ratio of the trainer's `logprobs` to those that vLLM sampled with."""
    mask = inputs["completion_mask"].bool()
    log_ratios = torch.where(mask, logprobs - inputs["sampling_per_token_logps"], 0.0)
    weights, outside = torch.ones_like(log_ratios), torch.zeros_like(mask)
    if args.vllm_importance_sampling_correction:
        low, high = args.vllm_importance_sampling_clip_min, args.vllm_importance_sampling_clip_max
        weights, outside = importance_weights(log_ratios, args.vllm_importance_sampling_mode, low, high)
    if "is_imitated" in inputs:
        weights, mask = weights.masked_fill(inputs["is_imitated"][:, None], 1.0), mask & ~inputs["is_imitated"][:, None]
    mismatch.add(log_ratios[mask], weights[mask], outside[mask])
    return inputs if args.loss_type == "vespo" else weighted(inputs, weights)


@contextmanager
def _uneven_gathers(accelerator: Accelerator) -> Iterator[None]:
    """Pad what TRL's loss gathers for each row with NaN, which its extremes skip. Processes differ in their rows."""
    gather = accelerator.gather

    def padded_gather(tensor: torch.Tensor) -> torch.Tensor:
        return gather(accelerator.pad_across_processes(tensor, pad_index=torch.nan) if tensor.dim() else tensor)

    with patch.object(accelerator, "gather", padded_gather):
        yield
