"""A run's `plan.json`: its resolved options, strategy and environments, as the loggers record them."""

import json
from pathlib import Path
from typing import Any

from transformers import TrainerCallback
from trl.trainer.utils import redact_secrets

from infotree import storage

FORMAT_VERSION = 1


class SavePlan(TrainerCallback):
    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.is_world_process_zero:
            plan = redact_secrets(json.loads(json.dumps(args.to_dict(), default=str)))
            storage.write_json(Path(args.output_dir, "plan.json"), {"format_version": FORMAT_VERSION} | plan)
