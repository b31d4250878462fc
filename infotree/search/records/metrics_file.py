"""A run's `metrics.jsonl`: the metrics of each step and evaluation, whatever `logging_steps` is."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

from infotree import storage

FORMAT_VERSION = 1
NAME = "metrics.jsonl"

Metrics = dict[str, float]  # one line of the file, which includes "step"


def append(folder: Path, step: int, metrics: Metrics) -> None:
    finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
    storage.append_line(folder / NAME, _line({"step": step} | finite))


def read(folder: Path) -> Iterator[Metrics]:
    for line, text in storage.json_lines(folder / NAME) if (folder / NAME).is_file() else ():
        try:
            metrics = json.loads(text)
            storage.check_version("it", metrics.pop("format_version"), FORMAT_VERSION)
            yield {name: float(value) for name, value in metrics.items()} | {"step": int(metrics["step"])}
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise ValueError(f"{line}: cannot read these figures: {error}") from error


def is_evaluation(line: Metrics) -> bool:
    return "step_time" not in line


def write(folder: Path, lines: list[Metrics]) -> None:
    storage.write_whole(folder / NAME, map(_line, lines))


def _line(metrics: Metrics) -> bytes:
    return json.dumps({"format_version": FORMAT_VERSION} | metrics, separators=(",", ":")).encode() + b"\n"
