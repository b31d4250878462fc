"""A stored run as the lines of its `metrics.jsonl`."""

from infotree.search.records.metrics_file import Metrics

from ..results import Result


def history(run: Result) -> list[Metrics]:
    """Return a run's lines in order. A run that was not replayed has only its evaluations' success."""
    if "steps" not in run:
        tasks = {"eval_tree/count": run["options"]["unseen"]}
        return [{"step": point["step"], "eval_success_rate": point["success"]} | tasks for point in run["curve"]]
    evaluations = zip(run["curve"], _rows(run["evaluations"]), strict=True)
    lines = [row | {"step": point["step"]} for point, row in evaluations]
    lines += [row | {"step": step, "step_time": 0.0} for step, row in enumerate(_rows(run["steps"]))]
    return sorted(lines, key=lambda line: line["step"])  # an evaluation comes before the step with the same weights


def _rows(series: dict[str, list[float | None]]) -> list[Metrics]:
    rows = zip(*series.values(), strict=True)
    return [{name: value for name, value in zip(series, row, strict=True) if value is not None} for row in rows]
