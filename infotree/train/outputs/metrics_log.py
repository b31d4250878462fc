"""Writes a run's `metrics.jsonl`, and shows each line to those that follow the run."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from infotree.search.records import metrics_file
from infotree.search.records.metrics_file import Metrics


class MetricsLog(TrainerCallback):
    """Holds a step's line back until its update is done, so that it also has what TRL logs, such as `grad_norm`."""

    def __init__(self, readers: Sequence[Callable[[Metrics], None]]) -> None:
        self._readers = readers
        self._held: tuple[Path, Metrics] | None = None
        self._own: set[str] = set()  # the names of the metrics that `add` has been given

    def add(self, run: Path, step: int, metrics: Metrics) -> None:
        self.close()
        self._held = run, metrics | {"step": step}
        self._own.update(metrics)
        if metrics_file.is_evaluation(metrics):
            self.close()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if not control.should_log:
            self.close()

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        if self._held and "loss" in logs:
            line = self._held[1]
            trls = {name: float(value) for name, value in logs.items() if isinstance(value, Real)}
            # A log also has the means of our own metrics over earlier steps, which have lines of their own.
            line |= {name: value for name, value in trls.items() if name not in self._own}
            self.close()

    def close(self) -> None:
        """Write the line that is held, if there is one. The log can be used again."""
        if self._held:
            (run, line), self._held = self._held, None
            finite = {name: value for name, value in line.items() if math.isfinite(value)}
            metrics_file.append(run, int(line["step"]), finite)
            for read in self._readers:
                read(finite)
