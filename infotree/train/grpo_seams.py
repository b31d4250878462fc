"""Every use of `GRPOTrainer`'s private parts. `tests/train/test_loss.py` tests what this assumes of them.

TRL's loop expects groups of one size, cut into a fixed number of equal micro-batches. Here a step takes any number of
rows on each process, and runs TRL's own loss on as many micro-batches as they need.
"""

import logging
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object
from accelerate.utils.memory import clear_device_cache
from datasets import Dataset
from torch.distributed.fsdp import FSDPModule
from torch.utils.data import DataLoader
from trl import GRPOTrainer
from trl.trainer.utils import use_adapter

from infotree import storage
from infotree.agents.path_attention import causal_lm
from infotree.search import figures
from infotree.train import checkpoints
from infotree.train.batches import FILLER, Row, padded, split_packed, split_padded
from infotree.train.importance import Mismatch, importance_weights, on_policy, summarise_mismatch, weighted
from infotree.train.learning import Learning
from infotree.train.packing import Layout, why_not_packable
from infotree.train.rifb import rifb
from infotree.train.vllm_seams import starting_vllm

logger = logging.getLogger(__name__)

_MEAN_OVER_TOKENS = ("dapo", "bnpo", "cispo", "vespo")  # the other loss types take a mean over rows


@dataclass(frozen=True)
class MicroBatch:
    layout: Layout
    inputs: dict[str, torch.Tensor]
    weight: float  # turns this micro-batch's mean loss into its share of the whole step's


def environment(**_: Any) -> None:
    """Stands where TRL wants a reward function, and names the reward in its tables."""
    raise AssertionError("Rewards come from the environment, so TRL must never ask for one.")


def _zero_dropout_rates(model: torch.nn.Module) -> None:
    """TRL finds only `nn.Dropout` layers. Many models keep a plain number, and call the function."""
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if isinstance(value, float) and any(word in name for word in ("dropout", "layerdrop", "jitter_noise")):
                setattr(module, name, 0.0)


class RowTrainer(GRPOTrainer):
    """A `GRPOTrainer` whose subclass supplies the rows and their advantages."""

    learning: Learning

    def __init__(self, model: Any, args: Any, tasks: int, evaluates: bool, **kwargs: Any) -> None:
        with starting_vllm(self, args) if args.use_vllm else nullcontext():
            super().__init__(
                model,
                environment,
                args,
                train_dataset=Dataset.from_dict({"prompt": [""] * tasks}),  # only its length is read
                eval_dataset=Dataset.from_dict({"prompt": [""]}) if evaluates else None,
                **kwargs,
            )
        # The advantages carry the importance weights. Only vespo is not linear in them, so there TRL applies them.
        self.vllm_importance_sampling_correction = (
            args.vllm_importance_sampling_correction and self.loss_type == "vespo"
        )
        self.text_tokenizer = self._tokenizer
        self._updates: list[list[MicroBatch]] = []
        self._packing: bool | None = None
        self._figures: dict[str, float] = {}  # of this step
        self.add_callback(checkpoints.SaveBetweenGenerations)
        if args.disable_dropout:
            _zero_dropout_rates(self.model)

    def roll_out(self, batch: int) -> list[list[Row]]:
        """This process's rows of the run's `batch`-th generation, in one list for each optimiser step."""
        raise NotImplementedError

    def get_train_dataloader(self) -> DataLoader:
        """One empty item for each optimiser step of an epoch."""
        generations = -(-len(self.train_dataset) // (self.args.prompts_per_step * self.args.steps_per_generation))
        steps: Any = [{}] * (generations * self.args.steps_per_generation * self.num_iterations)
        return DataLoader(steps, collate_fn=lambda _: {}, generator=torch.Generator())

    def get_total_train_batch_size(self, args: Any) -> int:
        return args.prompts_per_step

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        self._updates = []
        checkpoint = checkpoints.to_resume(Path(self.args.output_dir), resume_from_checkpoint)
        return super().train(checkpoint, *args, **kwargs)

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        """Resumed at its last step, transformers would take one more."""
        if self.state.global_step < self.state.max_steps:
            super()._run_epoch(*args, **kwargs)
        elif self.args.should_save:  # a kill may have come between the last checkpoint and this
            run = Path(self.args.output_dir)
            checkpoints.keep_newest(run, self.args.save_total_limit, self.state.best_model_checkpoint)

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        start = grown = time.perf_counter()
        self._figures = {}
        model.train()
        if hasattr(self.optimizer, "train"):  # schedule-free optimisers
            self.optimizer.train()
        self._packs()  # now, while the processes are together
        batch, place = divmod(self.state.global_step, self.args.steps_per_generation * self.num_iterations)
        if place == 0 or not self._updates:
            self._updates = []  # frees the last generation before the next is grown
            steps = self.roll_out(batch)
            grown = time.perf_counter()
            self._updates = [self._micro_batches(rows) for rows in steps]
        loss = self._backward(model, self._updates[place % len(self._updates)])
        if self.args.torch_empty_cache_steps and self.state.global_step % self.args.torch_empty_cache_steps == 0:
            clear_device_cache()
        self.record({"time/update": time.perf_counter() - grown, "step_time": time.perf_counter() - start})
        self.write_figures(self._figures)
        return loss

    @contextmanager
    def whole_model(self) -> Iterator[Any]:
        """The model with its present weights, whole on this process."""
        yield self.accelerator.unwrap_model(self.model_wrapped)

    @contextmanager
    def evaluating(self) -> Iterator[Any]:
        """The model, for a forward pass that every process makes."""
        with _evaluating(self.model), self.accelerator.autocast():
            yield self.model
        for module in self.model.modules():
            if isinstance(module, FSDPModule):  # the root stays whole until a backward pass, which breaks weight sync
                module.reshard()

    def rifb_of(self, rows: list[Row]) -> float:
        """Of one tree's rows. Processes need not do this together."""
        chunks = self._split([row for row in rows if row.token_advantages.any()], rows)
        layouts = ((chunk, Layout(chunk, self._packs(), self.accelerator.device)) for chunk in chunks)
        return rifb(self.model, layouts, self.accelerator.autocast)

    def record(self, metrics: dict[str, float]) -> None:
        """Add figures to the next training log, which gives their mean since the last."""
        for name, value in metrics.items():
            self._metrics["train"][name].append(value)
        self._figures |= metrics

    def write_figures(self, metrics: dict[str, float]) -> None:
        if self.is_world_process_zero():
            figures.append(Path(self.args.output_dir), self.state.global_step, metrics)

    def record_episodes(self, episodes: Sequence[tuple[str, str, float, float]]) -> None:
        """Add (prompt, completion, reward, advantage) to the table of `log_completions`."""
        for prompt, completion, reward, advantage in gather_object(list(episodes)):
            self._logs["prompt"].append(prompt)
            self._logs["completion"].append(completion)
            self._logs["rewards"][environment.__name__].append(reward)
            self._logs["advantages"].append(advantage)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        with storage.writing(Path(output_dir or self.args.output_dir)):
            super().save_model(output_dir, _internal_call)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        """No checkpoint is removed or uploaded until this one is whole on every process."""
        args, run = self.args, Path(self._get_output_dir(trial))
        folder, limit, pushes = run / f"checkpoint-{self.state.global_step}", args.save_total_limit, args.push_to_hub
        args.save_total_limit, args.push_to_hub = None, False
        try:
            with storage.writing(folder):
                if args.should_save:
                    checkpoints.begin(folder)
                self.accelerator.wait_for_everyone()
                super()._save_checkpoint(model, trial)
                self.accelerator.wait_for_everyone()
                args.save_total_limit, args.push_to_hub = limit, pushes
                if args.should_save:
                    torch.save(args, folder / "training_args.bin")  # as they really are
                    self.learning.save(folder)
                    checkpoints.finish(folder, *self._own_state())
        except storage.DiskFullError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            args.save_total_limit, args.push_to_hub = limit, pushes
        if pushes:
            self._push_from_checkpoint(str(folder))
        if args.should_save:
            checkpoints.keep_newest(run, limit, self.state.best_model_checkpoint)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            checkpoints.load_state(Path(checkpoint), *self._own_state())
            self.learning.load(Path(checkpoint))
        super()._load_optimizer_and_scheduler(checkpoint)

    def _own_state(self) -> tuple[dict[str, Any], Any]:
        names = ("prompts_per_step", "steps_per_generation", "num_iterations", "shuffle_dataset", "seed", "data_seed")
        schedule = {name: getattr(self.args, name) for name in names} | {"tasks": len(self.train_dataset)}
        schedule["chooses_tasks"] = self.learning.strategy.chooser is not None
        return schedule, self.ref_model if self.args.sync_ref_model else None

    def _micro_batches(self, rows: list[Row]) -> list[MicroBatch]:
        def amount(rows: Sequence[Row]) -> int:
            return sum(len(row.trained) for row in rows) if self.loss_type in _MEAN_OVER_TOKENS else len(rows)

        # Where the loss is the advantage's alone, a row without one adds nothing but its share of the mean.
        more_terms = self.beta or self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1
        useful = [row for row in rows if more_terms or row.token_advantages.any()]
        chunks = self._split(useful, rows)
        totals, counts = zip(*gather_object([(amount(rows), len(chunks))]), strict=True)
        # Gradients are averaged over the processes, and each holds only a part of the step.
        share = self.accelerator.num_processes / max(sum(totals), 1)
        micro_batches = [self._micro_batch(chunk, amount(chunk) * share) for chunk in chunks]
        # There is always one, so that the optimiser gets gradients, if only of zero.
        micro_batches += [self._micro_batch([FILLER], 0.0) for _ in range(max(1, *counts) - len(chunks))]
        self.record({"tokens/computed": sum(gather_object([sum(each.layout.tokens for each in micro_batches)]))})
        return micro_batches

    def _split(self, rows: list[Row], of_step: list[Row]) -> list[list[Row]]:
        longest = max((len(row.ids) for row in of_step), default=0)
        most = self.args.max_tokens_per_batch or self.args.per_device_train_batch_size * longest
        return (split_packed if self._packs() else split_padded)(rows, most)

    def _packs(self) -> bool:
        """Decided at the first step, when the model is ready on every process."""
        if self._packing is None and self.args.pack_trees:
            exact = self.accelerator.mixed_precision == "no" and causal_lm(self.model).dtype == torch.float32
            with self.evaluating():
                reason = why_not_packable(self.model, self.accelerator.device, exact)
            if self.aux_loss_enabled:
                reason = "its router's loss counts each episode's tokens (router_aux_loss_coef=0 drops that loss)"
            reason = next(filter(None, gather_object([reason])), None)
            if reason and self.accelerator.is_main_process:
                logger.warning("This model's trees are trained in rows and not packed, because %s.", reason)
            self._packing = not reason
        return bool(self._packing)

    def _micro_batch(self, rows: Sequence[Row], weight: float) -> MicroBatch:
        """TRL's loss gets one line for each row, which holds its trained tokens and nothing else."""
        device = self.accelerator.device
        layout = Layout(rows, self._packs(), device, self.pad_to_multiple_of)
        width = layout.width
        shares = self.accelerator.num_processes * self.args.steps_per_generation
        mask = torch.from_numpy(padded([np.ones_like(row.trained) for row in rows], width)).to(device)
        advantages: Any = [row.advantage for row in rows]
        if any(map(np.ndim, advantages)):
            advantages = padded([row.token_advantages for row in rows], width)
        inputs = {
            "prompt_ids": mask[:, :0],
            "prompt_mask": mask[:, :0],
            "completion_ids": mask,  # only its shape is read
            "completion_mask": mask,
            "sampling_per_token_logps": torch.from_numpy(padded([row.logprobs for row in rows], width)).to(device),
            "advantages": torch.tensor(advantages, dtype=torch.float32, device=device),
            # TRL divides this by the processes and steps, so its token-level losses become this micro-batch's mean.
            "num_items_in_batch": mask.sum().clamp(min=1) * shares,
        }
        if any(row.off_policy for row in rows):
            inputs["off_policy"] = torch.tensor([row.off_policy for row in rows], device=device)
        if self.args.steps_per_generation * self.num_iterations > 1:
            inputs["old_per_token_logps"] = self._logprobs(self.model, layout)
        if self.beta and self.ref_model is not None:
            inputs["ref_per_token_logps"] = self._logprobs(self.ref_model, layout)
        elif self.beta:
            peft_model = self.accelerator.unwrap_model(self.model)
            with use_adapter(peft_model, adapter_name="ref" if "ref" in peft_model.peft_config else None):
                inputs["ref_per_token_logps"] = self._logprobs(self.model, layout)
        return MicroBatch(layout, inputs, weight)

    def _logprobs(self, model: Any, layout: Layout) -> torch.Tensor:
        with _evaluating(model), torch.no_grad(), layout.in_use(model), self.accelerator.autocast():
            return layout.score(model)[0]

    def _compute_loss(self, model: Any, inputs: dict[str, torch.Tensor]) -> torch.Tensor:
        """One pass over the micro-batch that `_backward` is at serves both the importance weights and TRL's loss."""
        with self.accelerator.autocast():
            scores = self._layout.score(model, **({"output_router_logits": True} if self.aux_loss_enabled else {}))
        self._scores = [scores]
        as_sampled = inputs.get("old_per_token_logps", scores[0].detach())
        if "off_policy" in inputs:
            inputs = on_policy(inputs, as_sampled)
        if self.args.use_vllm:
            inputs = self._corrected(inputs, as_sampled)
        return super()._compute_loss(model, inputs)

    def _get_per_token_logps_and_entropies(self, *_: Any, **__: Any) -> Any:
        return self._scores.pop()

    def _corrected(self, inputs: dict[str, torch.Tensor], logprobs: torch.Tensor) -> dict[str, torch.Tensor]:
        """`logprobs` are the trainer's, with the weights that sampled."""
        args, mask = self.args, inputs["completion_mask"].bool()
        log_ratios = torch.where(mask, logprobs - inputs["sampling_per_token_logps"], 0.0)
        weights, outside = torch.ones_like(log_ratios), torch.zeros_like(mask)
        if args.vllm_importance_sampling_correction:
            low, high = args.vllm_importance_sampling_clip_min, args.vllm_importance_sampling_clip_max
            weights, outside = importance_weights(log_ratios, args.vllm_importance_sampling_mode, low, high)
        self._mismatch.add(log_ratios[mask], weights[mask], outside[mask])
        return inputs if self.loss_type == "vespo" else weighted(inputs, weights)

    def _backward(self, model: Any, micro_batches: list[MicroBatch]) -> torch.Tensor:
        total = torch.zeros((), device=self.args.device)
        self._mismatch = Mismatch()
        logged = self._metrics["train"]
        if not any(gather_object([micro_batch.weight for micro_batch in micro_batches])):
            # Thrown away: TRL's means over no tokens are 0, which would read as a collapse.
            self._metrics["train"] = defaultdict(list)
        for micro_batch in micro_batches:
            last, self._layout = micro_batch is micro_batches[-1], micro_batch.layout
            self.accelerator.gradient_state._set_sync_gradients(last)  # the entropy control reads it
            # FSDP would keep whole gradients on each process until they are synchronised.
            synchronising = nullcontext() if last or self.is_fsdp_enabled else self.accelerator.no_sync(model)
            with synchronising, self._layout.in_use(model):
                with self.compute_loss_context_manager(), _uneven_gathers(self.accelerator):
                    loss = self.compute_loss(model, micro_batch.inputs) * micro_batch.weight
                self.accelerator.backward(loss)
            total += loss.detach()
        self._metrics["train"] = logged
        if self.args.use_vllm:
            self.record(summarise_mismatch(gather_object([self._mismatch])))
        return total


@contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    """This also passes activation checkpointing by. TRL's way to switch that off leaks a hook each time."""
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)


@contextmanager
def _uneven_gathers(accelerator: Any) -> Iterator[None]:
    """TRL's loss gathers a figure for each row, and takes extremes that skip NaN. Processes differ in their rows."""
    gather = accelerator.gather

    def padded_gather(tensor: torch.Tensor) -> torch.Tensor:
        return gather(accelerator.pad_across_processes(tensor, pad_index=torch.nan) if tensor.dim() else tensor)

    accelerator.gather = padded_gather
    try:
        yield
    finally:
        del accelerator.gather
