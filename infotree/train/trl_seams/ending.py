"""Saving the last finished step when an error or a signal ends a run.

Unless the model is sharded, every process has all of it. The first one to stop then saves alone, since the others may
be dead, or waiting in a collective where no signal reaches them. A sharded model is saved only if all stop together.
"""

import logging
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from accelerate import DistributedType, PartialState
from accelerate.utils import gather_object
from filelock import SoftFileLock

from infotree import signals
from infotree.errors import DivergedError, is_on_all_processes, on_all_processes
from infotree.train.outputs import checkpoints
from infotree.train.trl_seams.checkpointing import ResumableTrainer, Saver

logger = logging.getLogger(__name__)

_LOCK = ".saving"


class _BatchStart(NamedTuple):
    """The run's state before a batch was grown. A run that stops within that batch will grow it again."""

    number: int
    savers: list[Saver]
    restore_generators: Callable[[], None]


class SavingTrainer(ResumableTrainer):
    """A `GRPOTrainer` that saves a checkpoint before an error or a signal ends its training."""

    _batch_start: _BatchStart | None = None
    _unsound_step: int | None = None  # while this is the present step, the weights are not those of a finished one
    _began = 0.0  # when the newest checkpoint was saved that is older than this training
    _outcome: str | None = None  # what became of the attempt to save; "" while there is still something to save

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        self._latest = self._batch_start = self._unsound_step = None
        self._outcome, self._began = "", checkpoints.latest_time(Path(self.args.output_dir))
        if self.args.should_save:
            Path(self.args.output_dir, _LOCK).unlink(missing_ok=True)  # of a run that was killed as it saved
        with signals.deferred():
            try:
                return super()._inner_training_loop(*args, **kwargs)
            except BaseException as error:
                self._save_before_ending(error)
                if self._outcome:
                    error.add_note(self._outcome)
                raise
            finally:
                self._outcome = None

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        self._finish_resumed_step()
        with self._interruptible():  # a signal that came in the last step
            pass
        self._outcome = None  # the best checkpoint's weights may now take the place of the last step's
        return super()._finalize_training(*args, **kwargs)

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Let a signal end a block that leaves the weights alone. Every process calls this."""
        if self.is_fsdp_enabled and (number := next(filter(None, gather_object([signals.received()])), None)):
            raise on_all_processes(signals.as_exception(number))
        with signals.allowed(not self.is_fsdp_enabled):
            yield

    def _note_batch_start(self, number: int) -> None:
        self._batch_start = _BatchStart(number, self._savers(), _generators(self.args.device))

    def _save_before_ending(self, error: BaseException) -> None:
        """Save the last finished step, if that is possible now and has not been tried. This raises no other error."""
        step, is_sharded = self.state.global_step, self.is_fsdp_enabled
        if self._outcome != "" or (is_sharded and not is_on_all_processes(error)):
            return
        if step and step != self._unsound_step and not isinstance(error, DivergedError):
            try:
                self._save_together() if is_sharded else self._save_alone()
            except Exception as second:
                logger.warning("Step %d could not be saved: %s", step, second)
        if self._latest is None:
            self._outcome = "The run has no checkpoint, and the model that it started from is unchanged."
        elif self._latest.step == step:
            self._outcome = f"The run is saved in {self._latest.folder}, which resume_from_checkpoint goes on from."
        else:
            self._outcome = f"The last good checkpoint is {self._latest.folder}. Later steps are not saved."

    def _save_together(self) -> None:
        if self._latest is None or self._latest.step != self.state.global_step:
            self._save_finished_step()
            self.accelerator.wait_for_everyone()  # a launcher ends all processes once one has failed

    def _save_alone(self) -> None:
        run, step = Path(self.args.output_dir), self.state.global_step
        if self._latest is not None and self._latest.step == step:
            return
        # The others wait here, since a launcher ends all processes once one has exited.
        with SoftFileLock(run / _LOCK, timeout=self.args.ddp_timeout):
            if (newest := checkpoints.newest_since(run, self._began)) and newest.step >= step:
                self._latest = newest
                return
            with self._as_the_only_process():
                self._save_finished_step(_require_weights)

    def _save_finished_step(self, *checks: Saver) -> None:
        start, savers = self._batch_start, self._savers()
        batch, index = divmod(self.state.global_step, self.args._steps_per_batch)
        if start is not None and start.number == batch:
            savers = start.savers
            if index == 0:
                start.restore_generators()
        with patch.object(self.args, "push_to_hub", False):  # an upload could outlast a scheduler's patience
            self._save_checkpoint(self.model_wrapped, None, [*savers, *checks])

    @contextmanager
    def _as_the_only_process(self) -> Iterator[None]:
        """Make transformers and accelerate write everything from this process, and wait for no other."""
        alone = {"process_index": 0, "local_process_index": 0, "num_processes": 1}
        alone |= {"distributed_type": DistributedType.NO}
        with (
            patch.dict(vars(PartialState()), alone),
            patch.dict(vars(self.accelerator.state), alone),
            patch("torch.distributed.is_initialized", lambda: False),
        ):
            yield


def _require_weights(folder: Path) -> None:
    """Refuse to mark a checkpoint as whole if a library has left its weights to another process."""
    if not any(next(folder.glob(pattern), None) for pattern in ("*model*.safetensors", "pytorch_model*.bin")):
        raise OSError(f"no weights were written to {folder}")


def _generators(device: torch.device) -> Callable[[], None]:
    """Return a function that puts the global random generators back as they are now."""
    of_python, of_numpy, of_cpu = random.getstate(), np.random.get_state(), torch.get_rng_state()
    of_gpu = torch.cuda.get_rng_state(device) if device.type == "cuda" else None

    def restore() -> None:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
        torch.set_rng_state(of_cpu)
        if of_gpu is not None:
            torch.cuda.set_rng_state(of_gpu, device)

    return restore
