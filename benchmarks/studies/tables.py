"""Curves as figures with intervals, and those as the tables of a page."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from infotree.search.spread import t_quantile

from .results import Result


def final(run: Result) -> float:
    return 100 * run["curve"][-1]["success"]


def mean_of_curve(run: Result) -> float:
    return 100 * np.mean([point["success"] for point in run["curve"] if point["step"]])


def first_at(curve: Sequence[dict[str, float]], target: float) -> dict[str, float] | None:
    """Where the line through the points first gets to this success."""
    for before, after in zip([curve[0], *curve], curve, strict=False):
        if after["success"] >= target:
            share = (target - before["success"]) / (after["success"] - before["success"]) if after is not before else 0
            return {axis: before[axis] + share * (after[axis] - before[axis]) for axis in after}
    return None


def half_width(values: np.ndarray) -> np.ndarray:
    """Of the 95% interval of the mean over the first axis."""
    return t_quantile(len(values) - 1) * values.std(axis=0, ddof=1) / np.sqrt(len(values))


def interval(values: Iterable[float], sign: str = "", digits: int = 0) -> str:
    """Two values are both shown: their interval would be too wide to say anything."""
    array = np.array(list(values))
    if len(array) < 3:
        return ", ".join(f"{value:{sign}.{digits}f}" for value in array)
    return f"{array.mean():{sign}.{digits}f} ± {half_width(array):.{digits}f}"


def markdown(rows: list[list[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def mean_curve(runs: Sequence[Result]) -> list[dict[str, float]]:
    return [
        {axis: float(np.mean([point[axis] for point in points])) for axis in points[0]}
        for points in zip(*(run["curve"] for run in runs), strict=True)
    ]


def shares(runs: Sequence[Result], rivals: Sequence[Result]) -> dict[str, float]:
    """Return what the mean curve needs to reach the rivals' final success, over what theirs first needs for it."""
    theirs = mean_curve(rivals)
    own, rival = (first_at(curve, theirs[-1]["success"]) for curve in (mean_curve(runs), theirs))
    return {axis: own[axis] / rival[axis] if own and rival and rival[axis] else math.inf for axis in theirs[0]}


def shares_with_intervals(runs: list[Result], rivals: list[Result]) -> dict[str, str]:
    """Each method's seeds are drawn again with replacement, and the middle 95% of the shares is kept."""
    rng = np.random.default_rng(0)
    drawn = [shares(*(rng.choice(each, len(each)) for each in (runs, rivals))) for _ in range(2000)]

    def shown(share: float) -> str:
        return f"{share:.2f}" if share < math.inf else "never"

    ends = {axis: np.quantile([each[axis] for each in drawn], (0.025, 0.975), method="nearest") for axis in drawn[0]}
    return {
        axis: f"{shown(share)} ({' to '.join(map(shown, ends[axis]))})" if ends[axis][0] < math.inf else "never"
        for axis, share in shares(runs, rivals).items()
    }


def fill(page: Path, tables: dict[str, str]) -> None:
    """Each table goes between the two comments that name it."""
    text = page.read_text()
    for name, table in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1{table}\n\2", text, flags=re.DOTALL)
    page.write_text(text)
