"""Finds the trees in the output folder of training or of an evaluation, and selects among them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from infotree import storage
from infotree.search.records import metrics_file
from infotree.search.records.tree_files import from_line, lines_of
from infotree.search.tree import Tree

_OUR_LAYOUT = re.compile(rb'\{"format_version":\d+,"task_id":')


@dataclass(frozen=True)
class TreeFilter:
    """A filter that selects trees by step and task. None matches anything."""

    step: int | None = None
    task: str | None = None

    def __str__(self) -> str:
        return " and ".join(f"of {name} {value}" for name, value in vars(self).items() if value is not None)

    def matches(self, step: int, task_id: str) -> bool:
        return self.step in (None, step) and self.task in (None, task_id)


@dataclass(frozen=True)
class Stored:
    """Where a tree is stored, and as much of it as the start of its record tells."""

    part: str  # "training" or "evaluation"
    line: storage.Line
    env: str
    task_id: str
    step: int

    def read(self) -> Tree:
        return from_line(self.line.read(), self.line)


def stored_trees(path: Path, choice: TreeFilter | None = None) -> Iterator[Stored]:
    """Yield the chosen trees of a run, or of a file or folder of trees, without parsing their records."""
    for part, place in places(path):
        for line, text in lines_of(place):
            stored = Stored(part, line, *_head(text, line))
            if choice is None or choice.matches(stored.step, stored.task_id):
                yield stored


def _head(text: bytes, line: storage.Line) -> tuple[str, str, int]:
    head, found, _ = text[:2000].partition(b',"sample":')
    if found and _OUR_LAYOUT.match(head):
        try:
            fields = json.loads(head + b"}")
            if (type(fields["env"]), type(fields["task_id"]), type(fields["step"])) == (str, str, int):
                return fields["env"], fields["task_id"], fields["step"]
        except (ValueError, KeyError):
            pass
    tree = from_line(text, line)  # another program's layout, or a damaged record
    return tree.env, tree.task_id, tree.step


def places(path: Path) -> list[tuple[str, Path]]:
    """Return the files and folders that hold a run's trees, each labelled "training" or "evaluation"."""
    if not path.exists():
        raise FileNotFoundError(f"There is no run at {path}.")
    parts = {"trees": "training", "eval": "evaluation", "episodes.jsonl": "evaluation"}
    if places := [(part, path / name) for name, part in parts.items() if (path / name).exists()]:
        return places
    if path.is_file() or any(file.name != metrics_file.NAME for file in path.glob("*.jsonl")):
        return [(parts.get(path.name, "training"), path)]
    raise ValueError(f"{path} holds no trees. Give the output folder of a training run or of `infotree eval`.")
