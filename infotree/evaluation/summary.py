"""What an evaluation found, as `summary.json` and as text."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from infotree.envs.base import GROUPINGS, Task
from infotree.evaluation.scores import scores
from infotree.search.tree import Tree

_MOST_GROUPS = 50


@dataclass(frozen=True)
class Outcome:
    """What is kept in memory of a finished episode."""

    won: bool
    ending: str
    tool_calls: int

    @classmethod
    def of(cls, episode: Tree) -> Self:
        (leaf,) = episode.leaves
        return cls(leaf.turn.reward > 0, str(leaf.turn.ending), leaf.turn.tool_calls)


def summarise(
    tasks: Sequence[Task], samples: int, outcomes: dict[tuple[str, int], Outcome], failed: list[Tree], scored: bool
) -> dict[str, Any]:
    played = {task.id: [outcomes[task.id, n] for n in range(samples) if (task.id, n) in outcomes] for task in tasks}
    finished = [outcome for each in played.values() for outcome in each]
    wins = {task_id: [outcome.won for outcome in each] for task_id, each in played.items()}
    groups = _groups(tasks) if scored else {}
    return {
        "tasks": len(tasks),
        "samples": samples,
        "episodes": {
            "finished": len(finished),
            "failed": sum(bool(tree.errors) for tree in failed),
            "skipped": sum(not tree.errors for tree in failed),
            "not_played": len(tasks) * samples - len(finished) - len(failed),
        },
        "scores": scores(wins.values(), samples) if scored else None,
        "groups": {
            key: {name: scores((wins[task_id] for task_id in ids), samples) for name, ids in sorted(members.items())}
            for key, members in groups.items()
        },
        "endings": dict(Counter(outcome.ending for outcome in finished)),
        "mean_tool_calls": sum(outcome.tool_calls for outcome in finished) / len(finished) if finished else None,
        "failures": [{"task_id": tree.task_id, "sample": tree.sample, "errors": tree.errors} for tree in failed],
    }


def describe(summary: dict[str, Any]) -> str:
    counts, rows = summary["episodes"], score_rows(summary)
    lines = [f"{counts['finished']} episodes of {summary['tasks']} tasks are finished."]
    if counts["failed"] or counts["skipped"]:
        lines.append(f"Not scored: {counts['failed']} failed and {counts['skipped']} skipped. Run again to retry them.")
    if cut_off := summary["endings"].get("token_limit"):
        lines.append(f"{cut_off} ran out of tokens and count as wrong: see --max-tokens.")
    for name, row in rows.items():
        interval = f"95%: {row['low']:.1%} to {row['high']:.1%}, {row['tasks']} tasks"
        lines.append(f"{name:<{max(map(len, rows))}}  {row['value']:6.1%}  ({interval})")
    return "\n".join(lines)


def score_rows(summary: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Each score that covers a task, and then each group's mean."""
    rows, mean = dict(summary["scores"] or {}), f"mean@{summary['samples']}"
    for key, groups in summary["groups"].items():
        rows |= {f"{mean}, {key} {name!r}": figures[mean] for name, figures in groups.items()}
    return {name: row for name, row in rows.items() if row["tasks"]}


def _groups(tasks: Sequence[Task]) -> dict[str, dict[str, list[str]]]:
    groups: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for task in tasks:
        for key, value in task.metadata.items():
            if str(key).lower() in GROUPINGS and isinstance(value, str | int | float):
                groups[key.lower()][str(value)].append(task.id)
    return {key: members for key, members in groups.items() if len(members) <= _MOST_GROUPS}
