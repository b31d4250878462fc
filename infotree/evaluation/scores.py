"""Mean@k, Best@k and pass@k, from each task's wins and losses, and the mean reward."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean, stdev
from typing import Any

from infotree.search.spread import t_quantile

_Z = 1.959964  # 95% of a normal distribution


def pass_at(k: int, outcomes: Sequence[bool]) -> float:
    """Return the chance that k of these episodes, drawn without replacement, include a win.

    This is the unbiased estimator of pass@k (Chen et al. 2021).
    """
    return 1 - math.comb(len(outcomes) - sum(outcomes), k) / math.comb(len(outcomes), k)


def estimate(values: Sequence[float]) -> dict[str, Any]:
    """Return the mean of per-task values in [0, 1], with Wilson's 95% interval.

    Tasks are the sample, as episodes of one task are not independent. Values between 0 and 1 vary less than wins and
    losses with the same mean, so the interval errs on the wide side.
    """
    if not (n := len(values)):
        return {"value": None, "low": None, "high": None, "tasks": 0}
    mean = math.fsum(values) / n
    centre = (mean + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
    margin = _Z * math.sqrt(max(mean * (1 - mean), 0) / n + _Z**2 / (4 * n * n)) / (1 + _Z**2 / n)
    return {"value": mean, "low": max(centre - margin, 0.0), "high": min(centre + margin, 1.0), "tasks": n}


def mean_reward(rewards: Iterable[Sequence[float]]) -> dict[str, Any]:
    """Return the mean of the tasks' mean rewards, with Student's 95% interval if there are two or more tasks."""
    means = [fmean(each) for each in rewards if each]
    if len(means) < 2:
        return {"value": means[0] if means else None, "low": None, "high": None, "tasks": len(means)}
    mean, margin = fmean(means), t_quantile(len(means) - 1) * stdev(means) / math.sqrt(len(means))
    return {"value": mean, "low": mean - margin, "high": mean + margin, "tasks": len(means)}


def scores(outcomes: Iterable[Sequence[bool]], samples: int) -> dict[str, dict[str, Any]]:
    """Return mean@k, best@k and pass@k. Each metric covers only the tasks with enough finished episodes for it."""
    tasks = [each for each in outcomes if each]
    metrics = {
        f"mean@{samples}": estimate([sum(each) / len(each) for each in tasks]),
        f"best@{samples}": estimate([any(each) for each in tasks if len(each) == samples]),
    }
    for k in sorted({samples, *(2**power for power in range(samples.bit_length()))}):
        metrics[f"pass@{k}"] = estimate([pass_at(k, each) for each in tasks if len(each) >= k])
    return metrics
