"""Where a run keeps its trees: a file for each step and process."""

import itertools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from infotree.search.records import save_trees
from infotree.search.tree import Tree

logger = logging.getLogger(__name__)


def write_step(folder: Path, trees: Sequence[Tree], step: int, process: int) -> None:
    for tree in trees:
        tree.step = step
    save_trees(trees, folder / f"step-{step:06}-{process:03}.jsonl")


def set_aside(folder: Path, first_step: int) -> None:
    """Move the files of steps that are about to be run again into a subfolder, so that runs never mix."""
    steps = {path: re.fullmatch(r"step-(\d+)-\d+", path.stem) for path in folder.glob("*.jsonl")}
    stale = [path for path, step in steps.items() if step and int(step[1]) >= first_step]
    if stale:
        target = next(path for n in itertools.count(1) if not (path := folder / f"replaced-{n}").exists())
        target.mkdir()
        for path in stale:
            path.rename(target / path.name)
        logger.warning("Moved the trees of an earlier run, from step %d on, to %s.", first_step, target)
