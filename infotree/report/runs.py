"""Reads the trees, metrics and scores of a run for its report. For a large run, only a sample of trees is parsed."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from infotree import storage
from infotree.evaluation import log
from infotree.evaluation.explaining.records import Explanation, load_explanations
from infotree.evaluation.scores import estimate
from infotree.evaluation.summary import score_rows
from infotree.search.records import metrics_file
from infotree.search.records.metrics_file import Metrics
from infotree.search.records.run_folders import Stored, TreeFilter, stored_trees
from infotree.search.records.tallies import summarise, tally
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
    evaluations: list[dict[str, Any]] = field(default_factory=list)  # success at each step, with its interval
    explanations: list[Explanation] = field(default_factory=list)


def read_run(path: Path, name: str, choice: TreeFilter, most_trees: int | None, share: float) -> Run:
    """Read a run's metrics, scores and an evenly spread sample of its trees, in which explained ones go first.

    If `most_trees` is None, the sample fills the fraction `share` of a page's default limits.
    """
    stored, explanations = list(stored_trees(path)), load_explanations(path)
    lines = [each for each in stored if choice.matches(each.step, each.task_id)]
    if most_trees is None:
        fitting = len(lines) * MOST_BYTES / max(sum(each.line.size for each in lines), 1)
        most_trees = max(int(share * min(MOST_TREES, fitting)), 2)
    explained = {(each.part, each.env, each.task_id, each.step) for each in explanations}
    first = {each for each in lines if (each.part, each.env, each.task_id, each.step) in explained}
    chosen = set(sample_evenly([each for each in lines if each in first], most_trees))
    chosen |= set(sample_evenly([each for each in lines if each not in first], most_trees - len(chosen)))
    trees = [(each.part, each.read()) for each in lines if each in chosen]
    folder = path if path.is_dir() else None
    metrics = list(metrics_file.read(folder)) if folder else []
    return Run(name, trees, len(lines), metrics, _scores(folder), _evaluations(metrics, stored), explanations)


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


def _evaluations(metrics: Sequence[Metrics], stored: Sequence[Stored]) -> list[dict[str, Any]]:
    """Return the success in each evaluation of a training run. It has an interval if its trees were kept."""
    tasks = Counter(step for step, *_ in {(e.step, e.env, e.task_id) for e in stored if e.part == "evaluation"})
    rates = {int(line["step"]): line["eval_success_rate"] for line in metrics if "eval_success_rate" in line}
    return [estimate([rate] * tasks[step]) | {"step": step, "value": rate} for step, rate in sorted(rates.items())]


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
