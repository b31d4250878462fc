"""TRL's training loop, on rows that a subclass supplies.

TRL's loop expects groups of one size, cut into a fixed number of equal micro-batches. Here a step takes any number of
rows on each process, and runs TRL's own loss on as many micro-batches as they need.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object
from accelerate.utils.memory import clear_device_cache
from torch.distributed.fsdp import FSDPModule
from torch.utils.data import DataLoader
from trl.trainer.utils import redact_secrets, use_adapter

from infotree.agents.policies.transformers.path_attention import causal_lm, without_cudnn_attention
from infotree.agents.policies.transformers.policy import take_cache_warning
from infotree.agents.vision import vision_of
from infotree.search.records import metrics_file
from infotree.train.config.options import InfoTreeConfig
from infotree.train.packing.layout import why_not_packable
from infotree.train.packing.rows import Row
from infotree.train.trl_seams.divergence import FiniteTrainer
from infotree.train.trl_seams.loading import loading_models, zero_dropout_rates
from infotree.train.trl_seams.lora_targets import default_lora_targets
from infotree.train.trl_seams.loss import backward
from infotree.train.trl_seams.text_only import ProcessorFallback
from infotree.train.trl_seams.vllm import starting_vllm
from infotree.train.update.importance import Mismatch, summarise_mismatch
from infotree.train.update.micro_batches import MicroBatch, MicroBatcher, eval_mode

logger = logging.getLogger(__name__)


class LoggedEpisode(NamedTuple):
    """A line in the table of `log_completions`."""

    prompt: Any
    completion: Any
    advantage: float | None
    rewards: dict[str, float]
    extra: dict[str, Any]


class RowTrainer(FiniteTrainer):
    """A `GRPOTrainer` whose subclass supplies the rows and their advantages, in `roll_out`."""

    def __init__(self, model: Any, args: InfoTreeConfig, batches_per_epoch: int, **trl_arguments: Any) -> None:
        self._processor_fallback = ProcessorFallback()
        model = str(model) if isinstance(model, Path) else model
        with (
            self._processor_fallback.while_loading(args),
            default_lora_targets(),
            loading_models(self, model, args, trl_arguments),
            starting_vllm(self, args) if args.use_vllm else nullcontext(),
        ):
            super().__init__(model, args=args, **trl_arguments)
        self._batches_per_epoch, self.text_tokenizer = batches_per_epoch, self._tokenizer
        # The advantages carry the importance weights. Only vespo is not linear in them, so there TRL applies them.
        self.vllm_importance_sampling_correction &= self.loss_type == "vespo"
        self._updates: list[list[MicroBatch]] = []  # of the present batch; `num_iterations` passes are made over them
        self._step_metrics: dict[str, float] = {}
        if args.disable_dropout:
            zero_dropout_rates(self.model)

    def roll_out(self, batch: int) -> list[list[Row]]:
        """Return this process's rows of the run's batch of that number, in one list for each optimiser step."""
        raise NotImplementedError

    def _weights_age(self) -> int:
        """Return how many optimiser steps have passed since the weights that sampled the present rows."""
        raise NotImplementedError

    def get_train_dataloader(self) -> DataLoader:
        """Return one empty item for each optimiser step of an epoch."""
        steps: Any = [{}] * (self._batches_per_epoch * self.args._steps_per_batch)
        return DataLoader(steps, collate_fn=lambda _: {}, generator=torch.Generator())

    def get_total_train_batch_size(self, args: Any) -> int:
        return args.prompts_per_step

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._updates = []
        with without_cudnn_attention():
            return super().train(*args, **kwargs)

    def _save(self, output_dir: str | None = None, state_dict: Any = None) -> None:
        super()._save(output_dir, state_dict)
        self._processor_fallback.save(output_dir or self.args.output_dir)

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        """Compute the gradient of one optimiser step, after growing a new batch of trees if the last is used up."""
        with self._interruptible():
            loss = self._compute_gradient(model)
        self.write_metrics(self._step_metrics)
        return loss

    def _compute_gradient(self, model: Any) -> torch.Tensor:
        start = update_start = time.perf_counter()
        self._step_metrics, mismatch = {}, Mismatch()
        model.train()
        if hasattr(self.optimizer, "train"):  # as transformers does, for schedule-free optimisers
            self.optimizer.train()
        batcher = self.batcher()  # before any tree grows: the first call needs all processes, to try packing
        batch, index = divmod(self.state.global_step, self.args._steps_per_batch)
        if index == 0 or not self._updates:
            self._updates = []  # frees the last batch before the next is grown
            self._note_batch_start(batch)
            steps = self.roll_out(batch)
            update_start = time.perf_counter()
            if self.is_fsdp_enabled and any(gather_object([any(row.pictures for rows in steps for row in rows)])):
                raise ValueError(
                    "Pictures do not work with FSDP: processes would run the vision tower unequally often."
                )
            self._updates = [batcher.micro_batches(rows) for rows in steps]
            for update in self._updates:
                self.record({"tokens/computed": sum(gather_object([sum(each.layout.tokens for each in update)]))})
        loss = backward(self, model, self._updates[index % len(self._updates)], mismatch)
        if self.args.use_vllm:
            self.record(summarise_mismatch(gather_object([mismatch])) | {"sampler/staleness": self._weights_age()})
        if self.args.torch_empty_cache_steps and self.state.global_step % self.args.torch_empty_cache_steps == 0:
            clear_device_cache()
        self.record({"time/update": time.perf_counter() - update_start, "step_time": time.perf_counter() - start})
        return loss

    def batcher(self) -> MicroBatcher:
        has_other_terms = self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1
        return MicroBatcher(
            self.model,
            self._reference_model if self.beta else None,
            self.accelerator,
            self.args,
            vision_of(self.processing_class),
            self.args.max_tokens_per_batch,
            self._packs,
            needs_every_row=bool(self.beta or has_other_terms),
        )

    @contextmanager
    def evaluating(self) -> Iterator[Any]:
        """Lend the model for a forward pass that every process makes."""
        with eval_mode(self.model), self.accelerator.autocast():
            yield self.model
        for module in self.model.modules():
            if isinstance(module, FSDPModule):  # the root stays whole until a backward pass, which breaks weight sync
                module.reshard()

    def record(self, metrics: dict[str, float]) -> None:
        """Add metrics to this step's line of `metrics.jsonl`, and to the next log, which gives their recent mean."""
        for name, value in metrics.items():
            self._metrics["train"][name].append(value)
        self._step_metrics |= metrics

    def write_metrics(self, metrics: dict[str, float]) -> None:
        if self.is_world_process_zero():
            metrics_file.append(Path(self.args.output_dir), self.state.global_step, metrics)

    def record_episodes(self, episodes: Sequence[LoggedEpisode]) -> None:
        """Fill the table of `log_completions`. Every process calls this with its own episodes."""
        lines = redact_secrets(gather_object([each._asdict() for each in episodes]))
        self._logs["prompt"], self._logs["completion"] = (
            [line[key] for line in lines] for key in ("prompt", "completion")
        )
        self._logs["advantages"] = [line["advantage"] or 0.0 for line in lines]
        for kind in ("rewards", "extra"):
            names = dict.fromkeys(name for line in lines for name in line[kind])
            self._logs[kind] = {name: [line[kind].get(name) for line in lines] for name in names}

    @cached_property
    def _packs(self) -> bool:
        """Whether rows can be packed. All processes try that at the first step, when their models are ready."""
        if not self.args.pack_trees:
            return False
        exact = self.accelerator.mixed_precision == "no" and causal_lm(self.model).dtype == torch.float32
        with self.evaluating():
            reason = why_not_packable(self.model, self.accelerator.device, exact)
        reason = next(filter(None, gather_object([reason])), None)
        if reason:
            slow = f"trees are trained in rows, which are padded and not packed, because {reason}"
            if not self.args.use_vllm and (also := take_cache_warning(self.accelerator.unwrap_model(self.model))):
                slow += f". It also {also}"
            if self.accelerator.is_main_process:
                logger.warning("This model's %s.", slow)
        return not reason

    @contextmanager
    def _reference_model(self) -> Iterator[Any]:
        if self.ref_model is not None:
            yield self.ref_model
            return
        peft_model = self.accelerator.unwrap_model(self.model)
        with use_adapter(peft_model, adapter_name="ref" if "ref" in peft_model.peft_config else None):
            yield self.model
