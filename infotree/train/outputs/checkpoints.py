"""What a checkpoint needs beyond TRL's, so that a resumed run goes on as an unbroken one would.

The state file is written last and removed first, so a checkpoint that has it is whole.
"""

import json
import logging
import os
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.optim.lr_scheduler import LambdaLR
from transformers import TrainerCallback

from infotree import storage

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_STATE, _REFERENCE = "infotree_state.json", "reference_model.pt"


class CheckpointError(ValueError):
    """A checkpoint does not fit the run that is to resume from it."""


class Checkpoint(NamedTuple):
    step: int
    folder: Path


class SaveBetweenGenerations(TrainerCallback):
    """Puts a checkpoint off while trees are still being trained on: they could not be grown again from its weights."""

    def __init__(self) -> None:
        self._due = False

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._due |= control.should_save
        over = state.global_step % (args.steps_per_generation * args.num_iterations) == 0
        control.should_save = self._due and (over or state.global_step >= state.max_steps)
        self._due &= not control.should_save


def begin(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _STATE).unlink(missing_ok=True)


def finish(folder: Path, schedule: dict[str, Any], moving_reference: Any, **more: Any) -> None:
    """Flush a checkpoint to disk and mark it as whole. `schedule` has the settings that decide a step's tasks."""
    if moving_reference is not None:
        torch.save(moving_reference.state_dict(), folder / _REFERENCE)
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
    state = {"format_version": FORMAT_VERSION, "time": time.time(), "schedule": schedule}
    storage.write_json(folder / _STATE, state | more)


def latest_time(run: Path) -> float:
    """Return when the run's newest whole checkpoint was saved, or 0 if it has none."""
    return max((_state(folder)["time"] for folder in _whole(run)), default=0.0)


def newest_since(run: Path, when: float) -> Checkpoint | None:
    if latest_time(run) <= when:
        return None
    folder = _whole(run)[-1]
    return Checkpoint(int(folder.name.rpartition("-")[2]), folder)


def keep_newest(run: Path, count: int | None, best: str | None) -> None:
    """Remove old checkpoints as transformers' `save_total_limit` does, but count only whole ones."""
    whole = _whole(run)
    spare = [folder for folder in whole[:-1] if best is None or folder.name != Path(best).name]
    for folder in spare[: max(len(whole) - count, 0)] if count and count > 0 else ():
        folder.rename(run / f".{folder.name}.removed")
    for folder in run.glob(".checkpoint-*.removed"):
        shutil.rmtree(folder, ignore_errors=True)


def to_resume(run: Path, wish: str | os.PathLike[str] | bool | None) -> str | None:
    """Return the folder that `resume_from_checkpoint` means. True is the newest whole checkpoint, if there is one."""
    if not wish or str(wish).lower() == "false":
        return None
    if str(wish).lower() != "true":
        _state(Path(str(wish)))
        return str(wish)
    if whole := _whole(run):
        return str(whole[-1])
    logger.warning("%s has no whole checkpoint, so the run starts from its first step.", run)
    return None


def load_state(folder: Path, schedule: dict[str, Any], moving_reference: Any) -> dict[str, Any]:
    """Refuse a changed schedule, load a reference model that follows the policy, and return all that `finish` wrote."""
    for name, saved in (state := _state(folder))["schedule"].items():
        if schedule[name] != saved:
            raise CheckpointError(
                f"{folder} was trained with {name}={saved}, not {schedule[name]}, so tasks would be skipped or "
                "repeated. Restore that setting, or give the checkpoint as the model of a new run."
            )
    if moving_reference is not None and (folder / _REFERENCE).is_file():
        moving_reference.load_state_dict(torch.load(folder / _REFERENCE, map_location="cpu", weights_only=True))
    return state


def optimiser_settings(optimizer: Any) -> dict[str, Any]:
    """Return the options that loading an optimiser's state overwrites, under their names in the config."""
    group = optimizer.param_groups[0]
    settings = {"learning_rate": group.get("initial_lr"), "weight_decay": group.get("weight_decay")}
    settings |= dict(zip(("adam_beta1", "adam_beta2"), group.get("betas") or (), strict=False))
    return settings | {"adam_epsilon": group.get("eps")}


def warn_of_kept_settings(wanted: dict[str, Any], loaded: dict[str, Any]) -> None:
    for name, value in loaded.items():
        if wanted.get(name) != value:
            logger.warning(
                "A resumed run keeps its checkpoint's %s of %s, so %s is ignored. To change it, give the checkpoint as "
                "the model of a new run.",
                *(name, value, wanted.get(name)),
            )


def follow_schedule(scheduler: Any) -> None:
    """Recompute the loaded learning rate, which would be 0 for one step if a finished run is given more steps."""
    if isinstance(scheduler, LambdaLR):
        pairs = zip(scheduler.base_lrs, scheduler.lr_lambdas, strict=True)
        scheduler._last_lr = [base * factor(scheduler.last_epoch) for base, factor in pairs]
        for group, rate in zip(scheduler.optimizer.param_groups, scheduler._last_lr, strict=True):
            group["lr"] = rate


def _whole(run: Path) -> list[Path]:
    """Return the whole checkpoints from oldest to newest. A run that went back to an earlier step leaves later ones."""
    return sorted((path.parent for path in run.glob(f"checkpoint-*/{_STATE}")), key=lambda each: _state(each)["time"])


def _state(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise FileNotFoundError(f"resume_from_checkpoint: {folder} is not a checkpoint folder.")
    if not (folder / _STATE).is_file():
        raise ValueError(
            f"{folder} is not a checkpoint of InfoTree, or was cut off while it was saved. Set resume_from_checkpoint "
            "to true for the newest whole one. To start from a folder's weights, give it as the model."
        )
    state = json.loads((folder / _STATE).read_text())
    storage.check_version(folder, state["format_version"], FORMAT_VERSION)
    return state
