"""Every use of `GRPOTrainer`'s private parts. `tests/train/test_loss.py` tests what this assumes of them.

TRL's loop expects groups of one size, cut into a fixed number of equal micro-batches. Here a step takes any number of
rows on each process, and runs TRL's own loss on as many micro-batches as they need.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from accelerate.utils.memory import clear_device_cache
from datasets import Dataset
from torch.utils.data import DataLoader
from trl import GRPOTrainer
from trl.trainer.utils import use_adapter

from infotree.train import checkpoints
from infotree.train.batches import FILLER, Row, collate, micro_batch_sizes

_MEAN_OVER_TOKENS = ("dapo", "bnpo", "cispo", "vespo")  # the other loss types take a mean over rows


@dataclass(frozen=True)
class MicroBatch:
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

    def __init__(self, model: Any, args: Any, tasks: int, evaluates: bool, **kwargs: Any) -> None:
        super().__init__(
            model,
            environment,
            args,
            train_dataset=Dataset.from_dict({"prompt": [""] * tasks}),  # only its length is read
            eval_dataset=Dataset.from_dict({"prompt": [""]}) if evaluates else None,
            **kwargs,
        )
        self.text_tokenizer = self._tokenizer
        self._updates: list[list[MicroBatch]] = []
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

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._updates = []
        return super().train(*args, **kwargs)

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> torch.Tensor:
        start = time.perf_counter()
        model.train()
        if hasattr(self.optimizer, "train"):  # schedule-free optimisers
            self.optimizer.train()
        batch, place = divmod(self.state.global_step, self.args.steps_per_generation * self.num_iterations)
        if place == 0 or not self._updates:
            self._updates = []  # frees the last generation before the next is grown
            self._updates = [self._micro_batches(rows) for rows in self.roll_out(batch)]
        grown = time.perf_counter()
        loss = self._backward(model, self._updates[place % len(self._updates)])
        if self.args.torch_empty_cache_steps and self.state.global_step % self.args.torch_empty_cache_steps == 0:
            clear_device_cache()
        self.record({"time/update": time.perf_counter() - grown, "step_time": time.perf_counter() - start})
        return loss

    @contextmanager
    def whole_model(self) -> Iterator[Any]:
        """The model with its present weights, whole on this process."""
        yield self.accelerator.unwrap_model(self.model_wrapped)

    def record(self, metrics: dict[str, float]) -> None:
        """Add figures to the next training log, which gives their mean since the last."""
        for name, value in metrics.items():
            self._metrics["train"][name].append(value)

    def record_episodes(self, episodes: Sequence[tuple[str, str, float, float]]) -> None:
        """Add (prompt, completion, reward, advantage) to the table of `log_completions`."""
        for prompt, completion, reward, advantage in gather_object(list(episodes)):
            self._logs["prompt"].append(prompt)
            self._logs["completion"].append(completion)
            self._logs["rewards"][environment.__name__].append(reward)
            self._logs["advantages"].append(advantage)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        if self.args.should_save:
            folder = Path(self._get_output_dir(trial), f"checkpoint-{self.state.global_step}")
            checkpoints.save_state(folder, *self._own_state())
        super()._save_checkpoint(model, trial)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            checkpoints.load_state(Path(checkpoint), *self._own_state())
        super()._load_optimizer_and_scheduler(checkpoint)

    def _own_state(self) -> tuple[dict[str, Any], Any]:
        names = ("prompts_per_step", "steps_per_generation", "num_iterations", "shuffle_dataset", "seed", "data_seed")
        schedule = {name: getattr(self.args, name) for name in names} | {"tasks": len(self.train_dataset)}
        return schedule, self.ref_model if self.args.sync_ref_model else None

    def _micro_batches(self, rows: list[Row]) -> list[MicroBatch]:
        def amount(rows: Sequence[Row]) -> int:
            return sum(sum(row.trained) for row in rows) if self.loss_type in _MEAN_OVER_TOKENS else len(rows)

        totals, counts = zip(*gather_object([(amount(rows), len(rows))]), strict=True)
        rows = sorted(rows, key=lambda row: -len(row.ids))  # little padding, and any lack of memory shows at once
        micro_batches = []
        for size in micro_batch_sizes(counts, self.args.per_device_train_batch_size):
            chunk, rows = rows[:size], rows[size:]
            # Gradients are averaged over the processes, and each holds only a part of the step.
            weight = amount(chunk) * self.accelerator.num_processes / max(sum(totals), 1)
            micro_batches.append(MicroBatch(self._inputs(chunk or [FILLER] * size), weight))
        return micro_batches

    def _inputs(self, rows: Sequence[Row]) -> dict[str, torch.Tensor]:
        longest = getattr(self.model.config.get_text_config(), "max_position_embeddings", None)
        inputs = collate(rows, self._tokenizer.pad_token_id, self.pad_to_multiple_of, longest)
        inputs = {name: tensor.to(self.accelerator.device) for name, tensor in inputs.items()}
        # TRL divides this by the processes and steps, so its token-level losses become this micro-batch's mean.
        shares = self.accelerator.num_processes * self.args.steps_per_generation
        inputs["num_items_in_batch"] = inputs["tool_mask"].sum().clamp(min=1) * shares
        if self.args.steps_per_generation * self.num_iterations > 1:
            inputs["old_per_token_logps"] = self._logprobs(self.model, inputs)
        if self.beta and self.ref_model is not None:
            inputs["ref_per_token_logps"] = self._logprobs(self.ref_model, inputs)
        elif self.beta:
            peft_model = self.accelerator.unwrap_model(self.model)
            with use_adapter(peft_model, adapter_name="ref" if "ref" in peft_model.peft_config else None):
                inputs["ref_per_token_logps"] = self._logprobs(self.model, inputs)
        return inputs

    def _logprobs(self, model: Any, inputs: dict[str, torch.Tensor]) -> torch.Tensor:
        ids = torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], dim=1)
        mask = torch.cat([inputs["prompt_mask"], inputs["completion_mask"]], dim=1)
        was_training = model.training
        model.eval()  # which passes activation checkpointing by; TRL's way to switch it off leaks a hook each time
        with torch.no_grad():
            scored = self._get_per_token_logps_and_entropies(model, ids, mask, inputs["completion_ids"].size(1))
        model.train(was_training)
        return scored[0]

    def _backward(self, model: Any, micro_batches: list[MicroBatch]) -> torch.Tensor:
        total = torch.zeros((), device=self.args.device)
        for micro_batch in micro_batches:
            last = micro_batch is micro_batches[-1]
            self.accelerator.gradient_state._set_sync_gradients(last)  # the entropy control reads it
            with nullcontext() if last else self.accelerator.no_sync(model):
                with self.compute_loss_context_manager():
                    loss = self.compute_loss(model, micro_batch.inputs) * micro_batch.weight
                self.accelerator.backward(loss)
            total += loss.detach()
        return total
