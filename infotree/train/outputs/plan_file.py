"""A run's `plan.json`: its resolved options, strategy and environments, as the loggers record them, and recipes."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from transformers import TrainerCallback
from trl.trainer.utils import redact_secrets

from infotree import storage

FORMAT_VERSION = 1


class SavePlan(TrainerCallback):
    def __init__(self, recipes: Mapping[str, Any]) -> None:
        self._recipes = recipes

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.is_world_process_zero:
            plan = json.loads(json.dumps(args.to_dict() | {"recipes": self._recipes}, default=str))
            plan = redact_secrets(plan)
            storage.write_json(Path(args.output_dir, "plan.json"), {"format_version": FORMAT_VERSION} | plan)
