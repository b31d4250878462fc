"""Keeping an update that is not finite away from the weights."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from transformers import TrainerCallback

from infotree.errors import DivergedError, on_all_processes
from infotree.train.trl_seams.ending import SavingTrainer

logger = logging.getLogger(__name__)

_MOST_SKIPS = 3  # in a row
_MOST_SKIPS_WITH_SCALER = 30  # float16's loss scale is found by overflowing, and halves each time
_LARGEST_MOVE = torch.finfo(torch.float16).max  # of one weight; far past any that leaves a working model
_ADVICE = "Lower learning_rate, and check that the rewards are of a sensible size."


class BadUpdateError(FloatingPointError):
    """An update would have ruined the weights, and was not applied."""


class FiniteTrainer(SavingTrainer):
    """A `GRPOTrainer` that skips a step whose gradient is not finite, and stops if that goes on."""

    _skips = 0  # of the latest steps, in a row
    _has_diverged = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.add_callback(_AfterUpdate(self._check_weights))

    def _get_grad_norm(self, model: Any, grad_norm: Any = None) -> Any:
        """Check the gradient. Transformers calls this on every process, just before the optimiser's step."""
        grad_norm = super()._get_grad_norm(model, grad_norm)
        norm, step = _as_float(grad_norm), self.state.global_step
        self._skips = 0 if math.isfinite(norm) else self._skips + 1
        self._keeps_all_checkpoints = self._skips > 0  # the present weights may be the cause
        if self._skips:
            self._skip(model)
        else:
            # Adam moves each weight by about the rate, and SGD by the rate times its clipped gradient.
            rate = max(float(group["lr"]) for group in self.optimizer.param_groups)
            gain = max(min(norm, self.args.max_grad_norm or math.inf), 1.0) if self.args.optim == "sgd" else 1.0
            if rate * gain > _LARGEST_MOVE:
                message = f"Step {step + 1} would have moved the weights by about {rate * gain:.1e}. {_ADVICE}"
                raise on_all_processes(BadUpdateError(message))
        self._unsound_step = step
        return grad_norm

    def _skip(self, model: Any) -> None:
        has_scaler, step = self.accelerator.scaler is not None, self.state.global_step + 1
        if self._skips >= (_MOST_SKIPS_WITH_SCALER if has_scaler else _MOST_SKIPS):
            count, self._skips = self._skips, 0
            message = f"The gradient was not finite in {count} steps in a row, of which none was applied. {_ADVICE}"
            raise on_all_processes(BadUpdateError(message))
        self._metrics["train"]["failures/update"].append(1.0)
        if not has_scaler:  # which skips the step itself
            model.zero_grad()  # an optimiser leaves alone any weight that has no gradient
            if self.is_world_process_zero():
                logger.warning("The gradient of step %d is not finite, so that step changes nothing.", step)

    def _check_weights(self) -> None:
        """Stop if the optimiser has itself overflowed, as Adam does on float16 weights."""
        trained = [each for each in self.model.parameters() if each.requires_grad]
        if not math.isfinite(_as_float(torch.nn.utils.get_total_norm(trained))):
            self._has_diverged = True
            raise on_all_processes(
                DivergedError(
                    f"The optimiser made the weights overflow in step {self.state.global_step + 1}. Train float32 "
                    "weights, lower learning_rate, or raise adam_epsilon."
                )
            )

    def _load_from_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_checkpoint(*args, **kwargs)
        self._has_diverged = False

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if self._has_diverged:
            raise DivergedError("The weights have overflowed, so they are not saved.")
        super().save_model(output_dir, _internal_call)


class _AfterUpdate(TrainerCallback):
    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._check()


def _as_float(norm: Any) -> float:
    """Return a norm's value over all shards."""
    return float(norm.full_tensor() if hasattr(norm, "full_tensor") else norm)
