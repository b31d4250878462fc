"""The results of an evaluation, as the contents of `summary.json` and as text."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from infotree.envs.task_env import GROUPINGS, Task
from infotree.evaluation.scores import mean_reward, scores
from infotree.search.tree import Tree

_MOST_GROUPS = 50


@dataclass(frozen=True)
class Outcome:
    """The result of a finished episode, which stays in memory while its transcript does not."""

    won: bool
    ending: str
    tool_calls: int
    rewards: dict[str, float]  # the total, and then each named part

    @classmethod
    def of(cls, episode: Tree) -> Self:
        (leaf,) = episode.leaves
        rewards = {"reward": leaf.turn.reward} | {f"reward, {k}": part for k, part in leaf.turn.reward_parts.items()}
        return cls(leaf.turn.is_win, str(leaf.turn.ending), leaf.turn.tool_calls, rewards)


def summarise(
    tasks: Sequence[Task], samples: int, outcomes: dict[tuple[str, int], Outcome], failed: list[Tree], scored: bool
) -> dict[str, Any]:
    played = {task.id: [outcomes[task.id, n] for n in range(samples) if (task.id, n) in outcomes] for task in tasks}
    finished = [outcome for each in played.values() for outcome in each]
    wins = {task_id: [outcome.won for outcome in each] for task_id, each in played.items()}
    # With +1 and -1 alone, the mean reward would only repeat the share of wins.
    is_graded = scored and any(outcome.rewards != {"reward": 1 if outcome.won else -1} for outcome in finished)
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
        "rewards": {
            name: mean_reward([o.rewards[name] for o in each if name in o.rewards] for each in played.values())
            for name in dict.fromkeys(name for outcome in finished for name in outcome.rewards if is_graded)
        },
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
    if cut_off := summary["endings"].get("truncated"):
        lines.append(f"{cut_off} reached a limit on turns or tool calls.")
    for name, row in rows.items():
        interval = f"95%: {row['low']:.1%} to {row['high']:.1%}, {row['tasks']} tasks"
        lines.append(f"{name:<{max(map(len, rows))}}  {row['value']:6.1%}  ({interval})")
    for name, row in summary["rewards"].items():
        interval = "" if row["low"] is None else f"95%: {row['low']:.4g} to {row['high']:.4g}, "
        lines.append(f"mean {name}  {row['value']:.4g}  ({interval}{row['tasks']} tasks)")
    return "\n".join(lines)


def score_rows(summary: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Return the scores to display: the overall scores, then each group's mean. Omit those that cover no task."""
    rows, mean = dict(summary["scores"] or {}), f"mean@{summary['samples']}"
    for key, groups in summary["groups"].items():
        rows |= {f"{mean}, {key} {name!r}": metrics[mean] for name, metrics in groups.items()}
    return {name: row for name, row in rows.items() if row["tasks"]}


def _groups(tasks: Sequence[Task]) -> dict[str, dict[str, list[str]]]:
    groups: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for task in tasks:
        for key, value in task.metadata.items():
            if str(key).lower() in GROUPINGS and isinstance(value, str | int | float):
                groups[key.lower()][str(value)].append(task.id)
    return {key: members for key, members in groups.items() if len(members) <= _MOST_GROUPS}
