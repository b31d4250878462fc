"""Saving and resuming, so that a checkpoint is whole or absent, and holds what the strategy has learned."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from trl import GRPOTrainer

from infotree import storage
from infotree.errors import ServerLostError
from infotree.train.outputs import checkpoints


class Saved(Protocol):
    """Something that a run has learned beside the model, with files of its own in a checkpoint's folder."""

    def save(self, folder: Path) -> None: ...

    def load(self, folder: Path) -> None: ...


class RunState(NamedTuple):
    """What a checkpoint holds beyond TRL's own state."""

    schedule: dict[str, Any]  # the settings that decide which tasks a step gets, which a resumed run must keep
    parts: Sequence[Saved]


class _Checkpoint(NamedTuple):
    step: int
    folder: Path


class ResumableTrainer(GRPOTrainer):
    """A `GRPOTrainer` whose checkpoints are whole or absent, and hold the `RunState` that a subclass supplies."""

    _latest: _Checkpoint | None = None  # the one that was last saved or resumed

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.add_callback(checkpoints.SaveBetweenGenerations)

    def _run_state(self) -> RunState:
        raise NotImplementedError

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        return super().train(checkpoints.to_resume(Path(self.args.output_dir), resume_from_checkpoint), *args, **kwargs)

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        """Save the run if the vLLM server is lost. That happens on all processes together, and between updates."""
        self._latest = None
        try:
            return super()._inner_training_loop(*args, **kwargs)
        except ServerLostError as error:
            if not (step := self.state.global_step):
                raise
            if self._latest is None or self._latest.step != step:
                self._save_checkpoint(self.model_wrapped, kwargs.get("trial"))
                self.accelerator.wait_for_everyone()  # a launcher ends all processes once one has failed
            assert self._latest is not None
            raise ServerLostError(
                f"{error} The run is saved in {self._latest.folder}. Start the server, and give that folder as "
                "resume_from_checkpoint."
            ) from error

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        """Skip the epoch of a run that is resumed at its last step, where transformers would take one step more."""
        if self.state.global_step < self.state.max_steps:
            super()._run_epoch(*args, **kwargs)
        elif self.args.should_save:  # a kill may have come between the last checkpoint and this
            run = Path(self.args.output_dir)
            checkpoints.keep_newest(run, self.args.save_total_limit, self.state.best_model_checkpoint)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        with storage.writing(Path(output_dir or self.args.output_dir)):
            super().save_model(output_dir, _internal_call)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        """Save a checkpoint, and remove or upload none until this one is whole on every process."""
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
                    torch.save(args, folder / "training_args.bin")  # again, now with the two options restored
                    for part in self._run_state().parts:
                        part.save(folder)
                    checkpoints.finish(folder, self._run_state().schedule, self._moving_reference)
        except storage.DiskFullError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            args.save_total_limit, args.push_to_hub = limit, pushes
        self._latest = _Checkpoint(self.state.global_step, folder)
        if pushes:
            self._push_from_checkpoint(str(folder))
        if args.should_save:
            checkpoints.keep_newest(run, limit, self.state.best_model_checkpoint)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is None:
            return
        checkpoints.load_state(Path(checkpoint), self._run_state().schedule, self._moving_reference)
        for part in self._run_state().parts:
            part.load(Path(checkpoint))
        self._latest = _Checkpoint(self.state.global_step, Path(checkpoint))
        wanted = checkpoints.optimiser_settings(self.optimizer)
        super()._load_optimizer_and_scheduler(checkpoint)
        checkpoints.follow_schedule(self.lr_scheduler)
        if self.args.process_index == 0:
            checkpoints.warn_of_kept_settings(wanted, checkpoints.optimiser_settings(self.optimizer))

    @property
    def _moving_reference(self) -> Any:
        """The reference model if it follows the policy, since it then cannot be loaded from the model's files."""
        return self.ref_model if self.args.sync_ref_model else None
