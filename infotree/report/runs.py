"""Reads the trees, metrics and scores of a run for its report. For a large run, only a sample of trees is parsed."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from infotree import storage
from infotree.evaluation import log
from infotree.evaluation.summary import score_rows
from infotree.search.records import metrics_file
from infotree.search.records.metrics_file import Metrics
from infotree.search.records.tallies import summarise, tally
from infotree.search.records.tree_files import from_line, lines_of
from infotree.search.tree import Tree

# The default limits of a page, over all its runs, so that it is quick to write and to open.
MOST_TREES, MOST_BYTES = 2000, 16 << 20


@dataclass
class Run:
    name: str
    trees: list[tuple[str, Tree]]  # each with its part: "training" or "evaluation"
    total: int  # how many trees match the filter, before sampling
    metrics: list[Metrics] = field(default_factory=list)
    scores: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class TreeFilter:
    """A filter that selects trees by step and task. None matches anything."""

    step: int | None = None
    task: str | None = None

    def __str__(self) -> str:
        return " and ".join(f"of {name} {value}" for name, value in vars(self).items() if value is not None)

    def matches(self, tree: Tree) -> bool:
        return self.step in (None, tree.step) and self.task in (None, tree.task_id)

    def may_match(self, text: bytes) -> bool:
        """Return False if the start of a record shows that it does not match.

        This avoids parsing most records. A record in another program's layout cannot be ruled out, and gives True.
        """
        head = text[:2000].partition(b',"sample":')
        if not (head[1] and text.startswith(b'{"format_version":1,"task_id":')):
            return True
        try:
            fields = json.loads(head[0] + b"}")
        except ValueError:
            return True
        return self.step in (None, fields.get("step")) and self.task in (None, fields["task_id"])


def chosen_lines(path: Path, choice: TreeFilter) -> Iterator[tuple[str, storage.Line]]:
    for part, place in _places(path):
        for line, text in lines_of(place):
            if choice == TreeFilter() or (choice.may_match(text) and choice.matches(from_line(text, line))):
                yield part, line


def read_run(path: Path, name: str, choice: TreeFilter, most_trees: int | None, share: float) -> Run:
    """Read a run's metrics, scores and an evenly spread sample of its trees.

    If `most_trees` is None, the sample fills the fraction `share` of a page's default limits.
    """
    lines = list(chosen_lines(path, choice))
    if most_trees is None:
        fitting = len(lines) * MOST_BYTES / max(sum(line.size for _, line in lines), 1)
        most_trees = max(int(share * min(MOST_TREES, fitting)), 2)
    trees = [(part, from_line(line.read(), line)) for part, line in sample_evenly(lines, most_trees)]
    folder = path if path.is_dir() else None
    return Run(name, trees, len(lines), list(metrics_file.read(folder)) if folder else [], _scores(folder))


def sample_evenly(items: Sequence[Any], count: int) -> Sequence[Any]:
    """Return up to `count` evenly spaced items, starting with the first and, if `count` > 1, ending with the last."""
    if count >= len(items):
        return items
    return [items[place * (len(items) - 1) // max(count - 1, 1)] for place in range(count)]


def metrics_of(trees: Sequence[Tree]) -> list[Metrics]:
    """Compute each step's metrics from its trees, for trees that come without logged metrics."""
    steps = defaultdict(list)
    for tree in trees:
        if tree.leaves:
            steps[tree.step].append(tree)
    return [{"step": step} | summarise(tally(steps[step])) for step in sorted(steps)]


def _places(path: Path) -> list[tuple[str, Path]]:
    """Return the files and folders that hold a run's trees, each labelled "training" or "evaluation"."""
    if not path.exists():
        raise FileNotFoundError(f"There is no run at {path}.")
    parts = {"trees": "training", "eval": "evaluation", "episodes.jsonl": "evaluation"}
    if places := [(part, path / name) for name, part in parts.items() if (path / name).exists()]:
        return places
    if path.is_file() or any(file.name != metrics_file.NAME for file in path.glob("*.jsonl")):
        return [(parts.get(path.name, "training"), path)]
    raise ValueError(f"{path} holds no trees. Give the output folder of a training run or of `infotree eval`.")


def _scores(folder: Path | None) -> list[dict[str, Any]]:
    """Return the score rows of an evaluation's summary, or no rows if it has none, as after a kill."""
    if not (folder and (folder / "episodes.jsonl").is_file() and (path := folder / "summary.json").is_file()):
        return []
    try:
        summary = json.loads(path.read_bytes())
        storage.check_version("it", summary["format_version"], log.FORMAT_VERSION)
        rewards = [{"name": f"mean {name}", "plain": True} | row for name, row in summary.get("rewards", {}).items()]
        return [{"name": name} | row for name, row in score_rows(summary).items()] + rewards
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"{path}: cannot read this summary: {error}") from error
