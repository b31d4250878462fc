"""Saving and resuming, so that a checkpoint is whole or absent, and holds what the strategy has learned."""

import dataclasses
import json
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from unittest.mock import patch

import torch
from accelerate.utils import gather_object
from trl import GRPOTrainer

from infotree import storage
from infotree.train.outputs import checkpoints
from infotree.train.outputs.checkpoints import Checkpoint
from infotree.train.outputs.provenance import Provenance, check_provenance

Saver = Callable[[Path], None]


class Saved(Protocol):
    """Something that a run has learned beside the model, with files of its own in a checkpoint's folder."""

    def saver(self) -> Saver:
        """Return a function that writes the present state into a folder, whatever is learned meanwhile."""

    def load(self, folder: Path) -> None: ...


class RunState(NamedTuple):
    """What a checkpoint holds beyond TRL's own state."""

    schedule: dict[str, Any]  # the settings that decide which tasks a step gets, which a resumed run must keep
    parts: Sequence[Saved]
    provenance: Provenance


class ResumableTrainer(GRPOTrainer):
    """A `GRPOTrainer` whose checkpoints are whole or absent, and hold the `RunState` that a subclass supplies."""

    _latest: Checkpoint | None = None  # the one that was last saved or resumed
    _keeps_all_checkpoints = False  # in spite of `save_total_limit`
    _owes_evaluation = False  # whether the resumed checkpoint was saved before its step's evaluation had ended

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.add_callback(checkpoints.SaveBetweenGenerations)

    def _run_state(self) -> RunState:
        raise NotImplementedError

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        return super().train(checkpoints.to_resume(Path(self.args.output_dir), resume_from_checkpoint), *args, **kwargs)

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        """Skip the epoch of a run that is resumed at its last step, where transformers would take one step more."""
        self._finish_resumed_step()
        if self.state.global_step < self.state.max_steps and not self.control.should_training_stop:
            super()._run_epoch(*args, **kwargs)
        elif self.args.should_save:  # a kill may have come between the last checkpoint and this
            run = Path(self.args.output_dir)
            checkpoints.keep_newest(run, self.args.save_total_limit, self.state.best_model_checkpoint)

    def _finish_resumed_step(self) -> None:
        """Run the evaluation that the run was stopped in, and bring that step's checkpoint up to date."""
        if not self._owes_evaluation or self._latest is None:
            return
        self._owes_evaluation, state, folder = False, self.state, self._latest.folder
        self.control.should_log, self.control.should_evaluate = False, True
        with patch.object(self, "_save_checkpoint"):  # writing it again in place could lose it
            self._maybe_log_save_evaluate(self._tr_loss, None, self.model_wrapped, None, 0, None, time.time())
        if state.best_global_step == state.global_step:
            state.best_model_checkpoint = str(folder)
        state.stateful_callbacks["TrainerControl"] = self.control.state()
        if self.args.should_save:
            storage.write_whole(folder / "trainer_state.json", [json.dumps(dataclasses.asdict(state)).encode()])

    def _savers(self) -> list[Saver]:
        return [part.saver() for part in self._run_state().parts]

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        with storage.writing(Path(output_dir or self.args.output_dir)):
            super().save_model(output_dir, _internal_call)

    def _save_checkpoint(self, model: Any, trial: Any, savers: Sequence[Saver] | None = None) -> None:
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
                    for save in self._savers() if savers is None else savers:
                        save(folder)
                    schedule, _, provenance = self._run_state()
                    checkpoints.finish(folder, schedule, self._moving_reference, **provenance._asdict())
        except storage.DiskFullError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            args.save_total_limit, args.push_to_hub = limit, pushes
        self._latest = Checkpoint(self.state.global_step, folder)
        if pushes:
            self._push_from_checkpoint(str(folder))
        if args.should_save and not self._keeps_all_checkpoints:
            checkpoints.keep_newest(run, limit, self.state.best_model_checkpoint)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is None:
            return
        if len(steps := set(gather_object([self.state.global_step]))) > 1:
            raise checkpoints.CheckpointError(
                f"The machines would resume from different steps, {sorted(steps)}. Give resume_from_checkpoint a "
                "folder that all of them have."
            )
        folder, (schedule, parts, provenance) = Path(checkpoint), self._run_state()
        saved = checkpoints.load_state(folder, schedule, self._moving_reference)
        check_provenance(folder, saved, provenance, self.is_world_process_zero())
        for part in parts:
            part.load(folder)
        self._latest = Checkpoint(self.state.global_step, folder)
        was_evaluating = self.state.stateful_callbacks.get("TrainerControl", {}).get("args", {}).get("should_evaluate")
        self._owes_evaluation = bool(was_evaluating) and self.args.eval_strategy != "no"
        wanted = checkpoints.optimiser_settings(self.optimizer)
        super()._load_optimizer_and_scheduler(checkpoint)
        checkpoints.follow_schedule(self.lr_scheduler)
        if self.args.process_index == 0:
            checkpoints.warn_of_kept_settings(wanted, checkpoints.optimiser_settings(self.optimizer))

    @property
    def _moving_reference(self) -> Any:
        """The reference model if it follows the policy, since it then cannot be loaded from the model's files."""
        return self.ref_model if self.args.sync_ref_model else None
