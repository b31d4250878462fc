"""Lets a run start from a saved LoRA adapter, which TRL cannot load by name."""

import logging
from pathlib import Path
from typing import Any
from unittest.mock import patch

from peft import PeftConfig, PeftModel
from transformers import AutoModelForCausalLM
from transformers.utils import cached_file

from infotree.agents.policies.loading import adapts_text_model, base_of

logger = logging.getLogger(__name__)

_SHAPE = ("r", "lora_alpha", "use_rslora", "use_dora", "target_modules", "target_parameters", "modules_to_save")


class SavedAdapter:
    """The adapter that a run starts from. With a `peft_config` the run trains it further, and otherwise merges it."""

    def __init__(self, name: str, base: str, peft_config: Any, revision: str | None) -> None:
        self.name, self.base, self._merges = name, base, peft_config is None
        self._revision = None if Path(name).is_dir() else revision
        self.config = PeftConfig.from_pretrained(name, revision=self._revision)
        # A folder has no revisions, so there the user's choice is of the base model.
        self.base_revision = self.config.revision or (revision if Path(name).is_dir() else None)
        wanted = {name: value for name in _SHAPE if (value := getattr(peft_config, name, None)) is not None}
        if kept := [f"{name}={own}" for name in wanted if (own := getattr(self.config, name, None)) != wanted[name]]:
            logger.warning("The adapter in %s is trained further, so it keeps its own %s.", name, ", ".join(kept))

    @staticmethod
    def find(model: Any, peft_config: Any, revision: str | None) -> "SavedAdapter | None":
        base = base_of(model, revision) if isinstance(model, str) else None
        return SavedAdapter(model, base, peft_config, revision) if base else None

    def check_output(self, output_dir: str) -> None:
        """Refuse a folder in which the run would move the base model away, or save a model under the old adapter."""
        for source in {self.base, self.name} if self._merges else {self.base} - {self.name}:
            if Path(source).is_dir() and Path(source).resolve() in _replaced_in(Path(output_dir).resolve()):
                raise ValueError(f"This run starts from {source}, which it would replace. Choose another output_dir.")

    def load(self, create: Any, **options: Any) -> Any:
        """Return the policy or its reference. `create` is TRL's function that loads a whole model."""
        kind = AutoModelForCausalLM if adapts_text_model(self.name, self._revision) else None
        # transformers would also load any adapter that lies in the base model's folder.
        with patch("transformers.modeling_utils.maybe_load_adapters", lambda name, *_, **__: (None, name, {})):
            base = create(self.base, kind, **options | {"revision": self.base_revision})
        frozen = {name for name, weight in base.named_parameters() if not weight.requires_grad}
        ends = base.get_input_embeddings(), base.get_output_embeddings()
        model = PeftModel.from_pretrained(
            base, self.name, is_trainable=True, revision=self._revision, strict_adapter_check="error"
        )
        if self._merges:
            if ends[0].weight is ends[1].weight and ends != (base.get_input_embeddings(), base.get_output_embeddings()):
                raise ValueError(f"{self.name} adapts tied embeddings, so it cannot be merged. Train it with use_peft.")
            model = model.merge_and_unload()
            for name, weight in model.named_parameters():
                weight.requires_grad_(name not in frozen and weight.is_floating_point())
        source = {"revision": self._revision, "_raise_exceptions_for_missing_entries": False}
        if cached_file(self.name, "tokenizer_config.json", **source):
            base.config._name_or_path = self.name  # where TRL finds the tokenizer. vLLM goes by `name_or_path`.
        return model

    def claim(self, model: Any) -> None:
        """Once vLLM has started, name the adapter as the model's source, so that the run leaves its folder alone."""
        inner = model.get_base_model() if isinstance(model, PeftModel) else model
        inner.name_or_path, inner.config._name_or_path = self.name, self.base


def _replaced_in(run: Path) -> list[Path]:
    return [run, *run.glob("checkpoint-*")]
