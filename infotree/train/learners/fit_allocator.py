"""`infotree fit-allocator`, which fits an allocator to the trees of a run and saves it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from infotree.agents.policies.transformers.policy import TransformersPolicy
from infotree.search.records.tree_files import load_trees
from infotree.search.tree import Tree
from infotree.train.learners.allocator import Allocator, Labels, features_of, width_for


def labelled(trees: Iterable[Tree]) -> list[Tree]:
    """Return the trees that were rescued at random. The allocator's own picks would bias its fit and its metrics."""
    return [tree for tree in trees if tree.prompt_ids and tree.rescue and tree.origin(tree.rescue).rescue == "lot"]


def fit(model: Any, trees: list[Tree], output: Path) -> dict[str, float]:
    if max(max(tree.prompt_ids) for tree in trees) >= model.get_input_embeddings().num_embeddings:
        raise ValueError("These trees have tokens that the model lacks. Name the model that grew them.")
    labels = Labels.of(trees, features_of(model.eval(), trees))
    allocator = Allocator(width_for(model))
    allocator.fit(labels)
    if not allocator.fits:
        raise ValueError(f"All {len(trees)} rescued trees are of held-out prompts. Log more of them.")
    allocator.save(output)
    return allocator.assess(labels)


def fit_to_run(run: Path, model: str | None, output: Path | None) -> None:
    trees = labelled(load_trees(run / "trees" if (run / "trees").is_dir() else run))
    if not trees:
        raise ValueError(f"{run} has no tree that was rescued by lot. Log some by training with --rescue all.")
    if model is None and not any((run / name).is_file() for name in ("config.json", "adapter_config.json")):
        raise ValueError(f"{run} holds no model. Name the one that the allocator is for with --model.")
    output = output or (run if run.is_dir() else run.parent) / "allocator.safetensors"
    output.parent.mkdir(parents=True, exist_ok=True)
    metrics = fit(TransformersPolicy.load(model or os.fspath(run)).model, trees, output)
    print(", ".join(f"{name} {value:.4g}" for name, value in metrics.items()))
    if "roc_auc" not in metrics:
        print("The held-out prompts do not have both outcomes, so there is no ROC-AUC. Log more trees.")
    print(f"Train with: --rescue allocator --allocator {output}")
