"""What a checkpoint relies on and does not hold: the environments, and any weights that are not trained."""

import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch

from infotree.evaluation.fingerprints import differences, env_fingerprint
from infotree.search.starts import Envs, named
from infotree.train.outputs.checkpoints import CheckpointError

logger = logging.getLogger(__name__)

_TENSORS, _VALUES = 32, 1 << 16  # how many are sampled, and how much of each


class Provenance(NamedTuple):
    envs: dict[str, dict[str, Any]]  # each one's fingerprint, by its name
    frozen: dict[str, str]  # digests of the model's frozen weights, such as those under a LoRA adapter
    reference: dict[str, str]  # the same of the KL penalty's reference model, if it is a fixed model of its own


def provenance(env: Envs, eval_env: Envs | None, model: Any, fixed_reference: Any) -> Provenance:
    envs = dict(named(env)) | {f"{name} (evaluation)": each for name, each in named(eval_env or [])}
    frozen = {name: each for name, each in model.named_parameters() if not each.requires_grad}
    is_adapter = hasattr(model, "peft_config")  # any other model's checkpoint has its frozen weights too
    return Provenance(
        {name: env_fingerprint(each) for name, each in envs.items()},
        _digests({name: each for name, each in frozen.items() if is_adapter and "lora_" not in name}),
        _digests({} if fixed_reference is None else dict(fixed_reference.named_parameters())),
    )


def check_provenance(folder: Path, saved: dict[str, Any], present: Provenance, warns: bool) -> None:
    """Refuse an adapter's checkpoint on other weights, and warn of any other change since it was saved."""
    if differences(saved.get("frozen", {}), present.frozen):
        raise CheckpointError(
            f"{folder} holds an adapter that was trained on other weights than this model's. Give the run the model "
            "that it began with, or that model's earlier revision."
        )
    changes = [
        f"in {name}, {phrase}"
        for name, fingerprint in present.envs.items()
        for phrase in differences(saved.get("envs", {}).get(name, {}), fingerprint)
    ]
    if differences(saved.get("reference", {}), present.reference):
        changes.append("the model's files, which are the KL penalty's reference, have other weights")
    if changes and warns:
        logger.warning("The run resumes with changes since %s was saved: %s.", folder, "; ".join(changes))


def _digests(weights: dict[str, torch.Tensor]) -> dict[str, str]:
    """Digest a sample of the tensors. The key has the dtype, so that loading in another one counts as no change."""
    plain = [
        (name, each)
        for name, each in weights.items()
        if type(each) is torch.nn.Parameter and each.is_floating_point() and not each.is_meta  # not sharded or packed
    ]
    return {
        f"{name} {each.dtype}": hashlib.sha256(_first_bytes(each)).hexdigest()[:16]
        for name, each in plain[:: max(len(plain) // _TENSORS, 1)]
    }


def _first_bytes(tensor: torch.Tensor) -> bytes:
    return tensor.detach().flatten()[:_VALUES].float().cpu().numpy().tobytes()
