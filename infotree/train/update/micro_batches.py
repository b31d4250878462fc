"""Turns any number of rows on each process into inputs of TRL's loss, with the weight of each in the step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from trl import GRPOConfig

from infotree.agents.policies.transformers.path_attention import causal_lm
from infotree.agents.policies.transformers.picture_inputs import reads_pictures_plainly
from infotree.agents.vision import Vision
from infotree.train.packing.layout import Layout
from infotree.train.packing.rows import FILLER, Row, padded, split_packed, split_padded
from infotree.train.update.rifb import rifb

_MEAN_OVER_TOKENS = ("dapo", "bnpo", "cispo", "vespo")  # the other loss types take a mean over episodes


@dataclass(frozen=True)
class MicroBatch:
    layout: Layout
    inputs: dict[str, torch.Tensor]
    weight: float  # turns this micro-batch's mean loss into its share of the whole step's


@dataclass(frozen=True)
class MicroBatcher:
    """Lays rows out for a model, and computes the old and reference log-probabilities that the loss needs."""

    model: Any
    reference: Callable[[], AbstractContextManager[Any]] | None  # lends the reference model, if there is a KL term
    accelerator: Accelerator
    args: GRPOConfig
    vision: Vision | None
    most_tokens: int | None  # in a micro-batch
    packs: bool
    needs_every_row: bool  # whether the loss has terms that do not vanish with the advantage

    def micro_batches(self, rows: list[Row]) -> list[MicroBatch]:
        """Return this process's micro-batches of one step. All processes call this, and get equally many."""

        by_token = self.args.loss_type in _MEAN_OVER_TOKENS

        def amount(rows: Sequence[Row]) -> int:
            return sum(len(row.trained) for row in rows) if by_token else len(rows)

        total = amount(rows) if by_token else sum(row.share for row in rows)  # an episode counts once
        # A row that is left out still counts in the step's mean.
        chunks = self._split([row for row in rows if self.needs_every_row or row.token_advantages.any()], rows)
        totals, counts = zip(*gather_object([(total, len(chunks))]), strict=True)
        # Gradients are averaged over the processes, and each holds only a part of the step.
        share = self.accelerator.num_processes / max(sum(totals), 1)
        micro_batches = [self.micro_batch(chunk, amount(chunk) * share) for chunk in chunks]
        # There is always one, so that the optimiser gets gradients, if only of zero.
        return micro_batches + [self.micro_batch([FILLER], 0.0) for _ in range(max(1, *counts) - len(chunks))]

    def rifb(self, rows: list[Row]) -> float:
        """Return the squared norm of the policy gradient of one tree's rows. Processes need not do this together."""
        chunks = self._split([row for row in rows if row.token_advantages.any()], rows)
        return rifb(self.model, ((chunk, self._lay_out(chunk)) for chunk in chunks), self.accelerator.autocast)

    def micro_batch(self, rows: Sequence[Row], weight: float) -> MicroBatch:
        """Give TRL's loss one line for each row, which holds its trained tokens and nothing else."""
        device, layout = self.accelerator.device, self._lay_out(rows, self.args.pad_to_multiple_of)
        trls_divisor = self.accelerator.num_processes * self.args.steps_per_generation
        mask = torch.from_numpy(padded([np.ones_like(row.trained) for row in rows], layout.width)).to(device)
        sampled = torch.from_numpy(padded([row.logprobs for row in rows], layout.width)).to(device)
        advantages: Any = [row.advantage for row in rows]
        if any(map(np.ndim, advantages)):
            advantages = padded([row.token_advantages for row in rows], layout.width)
        inputs = {
            "prompt_ids": mask[:, :0],  # empty: the layout runs the model, and TRL only computes the loss
            "prompt_mask": mask[:, :0],
            "completion_ids": mask,  # only its shape is read
            "completion_mask": mask,
            "sampling_per_token_logps": sampled,
            "advantages": torch.tensor(advantages, dtype=torch.float32, device=device),
            # TRL divides this by the processes and steps, so its token-level losses become this micro-batch's mean.
            "num_items_in_batch": mask.sum().clamp(min=1) * trls_divisor,
        }
        if any(row.off_policy for row in rows):
            inputs["off_policy"] = torch.tensor([row.off_policy for row in rows], device=device)
        if any(row.is_imitated for row in rows):
            inputs["is_imitated"] = torch.tensor([row.is_imitated for row in rows], device=device)
        if self.args.loss_type not in _MEAN_OVER_TOKENS and any(row.share < 1 for row in rows):
            inputs["shares"] = torch.tensor([row.share for row in rows], device=device)
        if self.args.steps_per_generation * self.args.num_iterations > 1:
            inputs["old_per_token_logps"] = self.logprobs(self.model, layout)
        if self.reference:
            with self.reference() as reference:
                inputs["ref_per_token_logps"] = self.logprobs(reference, layout)
        return MicroBatch(layout, inputs, weight)

    def logprobs(self, model: Any, layout: Layout) -> torch.Tensor:
        with eval_mode(model), torch.no_grad(), layout.in_use(model), self.accelerator.autocast():
            return layout.score(model).logprobs

    def _split(self, rows: list[Row], all_rows: list[Row]) -> list[list[Row]]:
        longest = max((len(row.ids) for row in all_rows), default=0)
        most = self.most_tokens or self.args.per_device_train_batch_size * longest
        return (split_packed if self._may_pack(rows) else split_padded)(rows, most)

    def _lay_out(self, rows: Sequence[Row], multiple: int | None = None) -> Layout:
        return Layout(rows, self._may_pack(rows), self.accelerator.device, multiple, self.vision)

    def _may_pack(self, rows: Sequence[Row]) -> bool:
        has_pictures = any(row.pictures for row in rows)
        return self.packs and (not has_pictures or reads_pictures_plainly(causal_lm(self.model).config))


@contextmanager
def eval_mode(model: Any) -> Iterator[None]:
    """Put the model in evaluation mode, which also skips activation checkpointing. TRL's own way leaks a hook."""
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)
