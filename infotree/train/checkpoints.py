"""What a checkpoint needs beyond TRL's, so that a resumed run goes on as an unbroken one would."""

import json
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerCallback

FORMAT_VERSION = 1
_STATE, _REFERENCE = "infotree_state.json", "reference_model.pt"


class SaveBetweenGenerations(TrainerCallback):
    """Puts a checkpoint off while trees are still being trained on: they could not be grown again from its weights."""

    def __init__(self) -> None:
        self._due = False

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._due |= control.should_save
        over = state.global_step % (args.steps_per_generation * args.num_iterations) == 0
        control.should_save = self._due and (over or state.global_step >= state.max_steps)
        self._due &= not control.should_save


def save_state(folder: Path, schedule: dict[str, Any], moving_reference: Any) -> None:
    """`schedule` holds the settings that decide which tasks a step gets."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _STATE).write_text(json.dumps({"format_version": FORMAT_VERSION, "schedule": schedule}, indent=2))
    if moving_reference is not None:
        torch.save(moving_reference.state_dict(), folder / _REFERENCE)


def load_state(folder: Path, schedule: dict[str, Any], moving_reference: Any) -> None:
    if not (folder / _STATE).is_file():
        raise ValueError(f"{folder} is not a checkpoint of InfoTree. To start from its weights, give it as the model.")
    state = json.loads((folder / _STATE).read_text())
    if (version := state["format_version"]) != FORMAT_VERSION:
        raise ValueError(f"{folder} has format_version {version!r}, and this InfoTree reads {FORMAT_VERSION}.")
    for name, saved in state["schedule"].items():
        if schedule[name] != saved:
            raise ValueError(
                f"{folder} was trained with {name}={saved}, not {schedule[name]}, so tasks would be skipped or "
                "repeated. Restore that setting, or give the checkpoint as the model of a new run."
            )
    if moving_reference is not None and (folder / _REFERENCE).is_file():
        moving_reference.load_state_dict(torch.load(folder / _REFERENCE, map_location="cpu", weights_only=True))
