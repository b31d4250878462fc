"""The metrics and the table of completions that TRL logs, from the episodes of all processes."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Any, NamedTuple

from accelerate.utils import gather_object

from infotree.search.tree import Tree
from infotree.train.drop_in.agent import DropInAgent
from infotree.train.drop_in.pictures import without_pixels
from infotree.train.trl_seams.row_trainer import LoggedEpisode


class _Episode(NamedTuple):
    scores: dict[str, float]
    sampled: int
    calls: int
    failed_calls: int
    is_cut_off: bool


def trl_metrics(agent: DropInAgent, trees: Sequence[Tree], has_tools: bool) -> dict[str, float]:
    """Return the metrics that TRL logs, over all processes, each of which calls this. A mean over nothing is NaN."""
    trees = [tree for tree in trees if tree.restart_turns is None]
    ours = [
        _Episode(done.scores, sum(tree.tokens(leaf)[1]), leaf.turn.tool_calls, done.failed_calls, done.is_cut_off)
        for tree in [*trees, *agent.unrewarded]
        for leaf in tree.leaves
        for done in [agent.finished[id(leaf.turn)]]
        if not done.is_restart
    ]
    episodes, grader = gather_object(ours), agent.grader
    metrics = {
        "reward_std": _spread([grader.reward(each.scores) for each in episodes if each.scores]),
        "frac_reward_zero_std": _mean(gather_object([not tree.is_mixed for tree in trees if tree.leaves])),
        "completions/clipped_ratio": _mean([each.is_cut_off for each in episodes]),
        "failures/unrewarded": sum(not each.scores for each in episodes),
    }
    for name in grader.weights:
        scores = [each.scores[name] for each in episodes if name in each.scores]
        metrics |= {f"rewards/{name}/mean": _mean(scores), f"rewards/{name}/std": _spread(scores)}
    for kind, chosen in {"": episodes, "terminated_": [each for each in episodes if not each.is_cut_off]}.items():
        lengths = [each.sampled for each in chosen] or [0]
        ways: dict[str, Any] = {"mean": fmean, "min": min, "max": max}
        metrics |= {f"completions/{way}_{kind}length": float(take(lengths)) for way, take in ways.items()}
    if has_tools:
        calls, failed = sum(each.calls for each in episodes), sum(each.failed_calls for each in episodes)
        metrics["tools/call_frequency"] = _mean([each.calls for each in episodes])
        metrics["tools/failure_frequency"] = failed / max(calls, 1)
    logged = gather_object([(name, value) for name, values in grader.metrics.items() for value in values])
    return metrics | {name: fmean(value for key, value in logged if key == name) for name in dict(logged)}


def logged_episodes(agent: DropInAgent, trees: Sequence[Tree]) -> list[LoggedEpisode]:
    return [
        LoggedEpisode(
            without_pixels(done.prompt),
            without_pixels(done.completion),
            leaf.advantage,
            {name: done.scores.get(name, math.nan) for name in agent.grader.weights},
            done.extra,
        )
        for tree in [*trees, *agent.unrewarded]
        for leaf in tree.leaves
        for done in [agent.finished[id(leaf.turn)]]
    ]


def _mean(values: Sequence[float]) -> float:
    return fmean(values) if values else math.nan


def _spread(values: Sequence[float]) -> float:
    return stdev(values) if len(values) > 1 else math.nan
