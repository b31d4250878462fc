"""The Adaptive Budget Allocator: a small head that predicts whether a rescue gives a uniform tree the other outcome."""

import inspect
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from infotree import storage
from infotree.agents.policies.transformers.path_attention import causal_lm, last_tokens
from infotree.search.graph import origins_of
from infotree.search.tree import Tree

FORMAT_VERSION = 1
_BATCH = 8
_HELD_OUT = 5  # one prompt in this many is never fitted on


@dataclass(frozen=True)
class Labels:
    features: torch.Tensor
    rescued: torch.Tensor  # whether the rescue gave the other outcome
    held_out: torch.Tensor

    @staticmethod
    def of(trees: Sequence[Tree], features: torch.Tensor) -> "Labels":
        held_out = [zlib.crc32(_prompt_bytes(tree)) % _HELD_OUT == 0 for tree in trees]
        flags = [tree.is_mixed for tree in trees], held_out
        return Labels(features, *(torch.tensor(each, dtype=torch.bool) for each in flags))

    @staticmethod
    def joined(parts: Sequence["Labels"], most: int) -> "Labels":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Labels(*(torch.cat(column)[-most:] for column in columns))


def _prompt_bytes(tree: Tree) -> bytes:
    return np.array(tree.prompt_ids, "<i8").tobytes() + "".join(each.name for each in tree.pictures).encode()


class Allocator(torch.nn.Module):
    """A two-layer network on a prompt's mean hidden state, the tree's wins and losses, and its mean entropy."""

    mean: torch.Tensor
    spread: torch.Tensor
    fits: torch.Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.hidden, self.output = torch.nn.Linear(width, 512), torch.nn.Linear(512, 1)
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))
        self.register_buffer("fits", torch.tensor(0))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.output(self.hidden(((features - self.mean) / self.spread).clamp(-10, 10)).relu())[:, 0]

    @torch.no_grad()
    def chances(self, features: torch.Tensor) -> list[float]:
        return self(features).sigmoid().tolist()

    @torch.enable_grad()
    def fit(self, labels: Labels) -> None:
        """Train for one epoch, from the current weights, on the labels that are not held out."""
        features, rescued = labels.features[~labels.held_out], labels.rescued[~labels.held_out].float()
        if not len(features):
            return
        if not self.fits:  # one epoch is too short to learn the scale or the base rate, so set both first
            spread = features.std(0, correction=0)
            self.mean, self.spread = features.mean(0), torch.where(spread > 1e-4, spread, 1.0)
            self.output.weight.data.zero_()
            self.output.bias.data[0] = ((rescued.sum() + 0.5) / (len(rescued) + 1)).logit()
        optimizer = torch.optim.AdamW(self.parameters(), lr=3e-4)
        order = torch.randperm(len(features), generator=torch.Generator().manual_seed(int(self.fits)))
        for batch in order.split(_BATCH):
            torch.nn.functional.binary_cross_entropy_with_logits(self(features[batch]), rescued[batch]).backward()
            optimizer.step()
            optimizer.zero_grad()
        self.fits += 1

    def assess(self, labels: Labels) -> dict[str, float]:
        """Return metrics on the held-out prompts. A metric that those prompts cannot give is left out."""
        rescued = labels.rescued[labels.held_out].numpy()
        metrics = {"labels": float(len(labels.rescued)), "held_out": float(len(rescued))}
        if self.fits and len(rescued):
            chances = np.array(self.chances(labels.features[labels.held_out]))
            metrics |= {"rate": float(rescued.mean()), "mean_chance": float(chances.mean())}
            metrics |= {"calibration_error": calibration_error(chances, rescued)}
            metrics |= {"roc_auc": roc_auc(chances, rescued)} if 0 < rescued.mean() < 1 else {}
        return metrics

    def save(self, path: Path, labels: Labels | None = None) -> None:
        kept = {f"labels.{name}": value.contiguous() for name, value in vars(labels).items()} if labels else {}
        storage.write_whole(path, [save(self.state_dict() | kept, {"format_version": str(FORMAT_VERSION)})])

    @staticmethod
    def load(path: str | os.PathLike[str]) -> tuple["Allocator", Labels | None]:
        try:
            with safe_open(path, "pt") as file:
                version = (file.metadata() or {}).get("format_version")
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (OSError, SafetensorError) as error:
            raise ValueError(f"{path} cannot be read as an allocator: {error}") from error
        if version is None or "spread" not in tensors:
            raise ValueError(f"{path} is not an allocator. `infotree fit-allocator` writes one.")
        storage.check_version(path, version, FORMAT_VERSION)
        labels = {name[7:]: tensors.pop(name) for name in list(tensors) if name.startswith("labels.")}
        allocator = Allocator(len(tensors["spread"]))
        allocator.load_state_dict(tensors)
        return allocator, Labels(**labels) if labels else None


def width_for(model: Any) -> int:
    return causal_lm(model).get_output_embeddings().in_features + 3


@torch.no_grad()
def features_of(model: Any, trees: Sequence[Tree], passes: int = 0) -> torch.Tensor:
    """Return each tree's features from before any rescue. The model, in eval mode, runs at least `passes` times."""
    inner, states = causal_lm(model), []
    accepted = inspect.signature(type(inner).forward).parameters
    options = {"logits_to_keep": last_tokens(1)} if "logits_to_keep" in accepted else {}

    def keep(_module: Any, _args: Any, output: Any) -> None:
        states.append(output[0][0].float().mean(0).cpu())

    with inner.base_model.register_forward_hook(keep):
        for ids in [tree.prompt_ids for tree in trees] + [(0,)] * (passes - len(trees)):
            model(input_ids=torch.tensor([ids], device=inner.device), use_cache=False, **options)
    rows = [torch.cat([state, _outcome_features(tree)]) for state, tree in zip(states, trees, strict=False)]
    return torch.stack(rows) if rows else torch.zeros(0, width_for(model))


def _outcome_features(tree: Tree) -> torch.Tensor:
    nodes = [node for node, origin in zip(tree.nodes, origins_of(tree), strict=True) if not origin.rescue]
    won = [node.turn.is_win for node in nodes if node.is_leaf]
    entropies = [entropy for node in nodes for entropy in node.turn.entropies]
    return torch.tensor([sum(won), len(won) - sum(won), sum(entropies) / max(len(entropies), 1)], dtype=torch.float32)


def roc_auc(chances: np.ndarray, outcomes: np.ndarray) -> float:
    """Return how often a success had a higher predicted chance than a failure. A tie counts half."""
    failures = np.sort(chances[~outcomes])
    below = [np.searchsorted(failures, chances[outcomes], side) for side in ("left", "right")]
    return float(np.mean(below) / len(failures))


def calibration_error(chances: np.ndarray, outcomes: np.ndarray) -> float:
    """Return the mean gap between chance and observed rate in ten bins of equal count, as most chances are small."""
    bins = np.array_split(np.argsort(chances, kind="stable"), 10)
    return float(sum(abs((chances[each] - outcomes[each]).sum()) for each in bins) / len(chances))
