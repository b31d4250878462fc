"""Lets a vision-language model train on text when its processor needs a package that is missing, as torchvision."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from transformers.utils import cached_file
from trl import GRPOConfig
from trl.trainer import grpo_trainer

from infotree.agents.policies.loading import load_processing
from infotree.agents.vision import vision_of

_PROCESSOR_FILES = ("processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json")


class ProcessorFallback:
    """Gives TRL a tokenizer in place of a processor that cannot load, and keeps the processor's files for saving."""

    def __init__(self) -> None:
        self._files: list[Path] = []

    @contextmanager
    def while_loading(self, args: GRPOConfig) -> Iterator[None]:
        """Hold this around `GRPOTrainer.__init__`."""

        def load(name: str, **options: Any) -> Any:
            if not vision_of(processing := load_processing(name, **options)):
                source = {"revision": options.get("revision"), "_raise_exceptions_for_missing_entries": False}
                self._files = [Path(path) for file in _PROCESSOR_FILES if (path := cached_file(name, file, **source))]
                # The vision tower gets no gradients. TRL tells DDP so only when it has a processor.
                is_reentrant = (args.gradient_checkpointing_kwargs or {}).get("use_reentrant")
                if args.ddp_find_unused_parameters is None and not is_reentrant:
                    args.ddp_find_unused_parameters = True
            return processing

        with patch.object(grpo_trainer, "AutoProcessor", SimpleNamespace(from_pretrained=load)):
            yield

    def save(self, folder: str) -> None:
        """Copy the processor's files beside a saved model, which could otherwise never be shown a picture again."""
        for file in self._files:
            if not (target := Path(folder, file.name)).exists():
                shutil.copyfile(file, target)
