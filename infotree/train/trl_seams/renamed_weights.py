"""Loading a checkpoint of a model whose files name its weights otherwise than its modules do.

transformers saves mixtures of experts and many vision models in the layout of their first release. `from_pretrained`
converts that, but `Trainer` does not: it warns, and leaves those weights as they were.
"""

from typing import Any

from trl import GRPOTrainer


class RenamedWeightsTrainer(GRPOTrainer):
    """A `GRPOTrainer` that gets all weights back when it resumes, and when it loads its best model."""

    _loading: str  # the checkpoint's folder

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        self._loading = resume_from_checkpoint
        super()._load_from_checkpoint(resume_from_checkpoint, model)

    def _load_best_model(self) -> None:
        self._loading = self.state.best_model_checkpoint
        super()._load_best_model()

    def _issue_warnings_after_load(self, load_result: Any) -> None:
        if not (load_result.missing_keys and load_result.unexpected_keys):
            super()._issue_warnings_after_load(load_result)
            return
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        saved, report = type(model).from_pretrained(self._loading, dtype=model.dtype, output_loading_info=True)
        if missing := sorted(report["missing_keys"]):  # they would be random
            raise ValueError(f"{self._loading} is a checkpoint of another model: it has no {missing[0]}.")
        model.load_state_dict(saved.state_dict())
