"""Training on rollout trees, through TRL. It needs the `train` extra."""

from importlib.util import find_spec

if missing := [name for name in ("torch", "transformers", "trl") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f"Training needs {', '.join(missing)}. Install InfoTree with its train extra: pip install '.[train]'",
        name=missing[0],
    )

from infotree.train.config import InfoTreeConfig
from infotree.train.trainer import InfoTreeTrainer

__all__ = ["InfoTreeConfig", "InfoTreeTrainer"]
