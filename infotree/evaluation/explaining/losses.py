"""Chooses which of a run's lost episodes to explain."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from infotree.evaluation.explaining.inquiry import Loss
from infotree.search.nodes import Node
from infotree.search.records.run_folders import Stored, TreeFilter, stored_trees
from infotree.search.tree import Tree


def choose_losses(run: Path, choice: TreeFilter, sample: int | None, node: int | None) -> list[Loss]:
    """Return one loss from each chosen tree of the last step that has any. An evaluation goes before training.

    Keeping to one step means that the same weights played all of them.
    """
    if not run.is_dir():
        raise FileNotFoundError(f"There is no run's folder at {run}.")
    stored = sorted(stored_trees(run, choice), key=lambda each: (-each.step, each.part))
    if not stored:
        raise ValueError(f"{run} has no tree {choice}".strip() + ".")
    is_hidden = False
    for (_, part), group in groupby(stored, key=lambda each: (each.step, each.part)):
        trees = (tree for tree in map(Stored.read, group) if sample in (None, tree.sample))
        losses = [Loss(part, tree, leaf) for tree in trees if (leaf := next(_lost_leaves(tree, node), None))]
        if readable := [loss for loss in losses if loss.tree.prompt or loss.leaf.turn.text]:
            return readable
        is_hidden |= bool(losses)
    if is_hidden:
        raise ValueError(f"The tasks of {run} are confidential, so its episodes were saved without their text.")
    which = [str(choice), *(f"{name} {n}" for name, n in (("in sample", sample), ("at node", node)) if n is not None)]
    raise ValueError(" ".join(filter(None, [f"{run} has no lost episode", *which])) + ".")


def _lost_leaves(tree: Tree, node: int | None) -> Iterator[Node]:
    """Yield the losses, but for those that saw a hint, since a replay would not show it."""
    for leaf in tree.leaves:
        if node in (None, leaf.id) and not (leaf.turn.is_win or tree.origin(leaf).hint):
            yield leaf
