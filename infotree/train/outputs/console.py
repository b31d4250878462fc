"""What a run prints: a short line for each log and each evaluation and, on a terminal, a progress bar."""

import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

import datasets
from tqdm import tqdm
from transformers import PrinterCallback, ProgressCallback, TrainerCallback
from transformers.utils import logging as transformers_logging

from infotree.search.records.metrics_file import Metrics
from infotree.train.outputs.best_model import loaded_step

_OUTCOMES = {"success_rate": "success {:6.1%}", "reward": "reward {:6.3f}"}
_OF_A_STEP = _OUTCOMES | {"tree/mixed_ratio": "mixed trees {:4.0%}"}


class Console:
    """Prints a run's progress, in place of the callback with which transformers prints every metric."""

    def __init__(self) -> None:
        self._open = ExitStack()
        self._bar: tqdm | None = None
        self._start: tuple[float, int] | None = None  # the time and the step at which this process began to train
        self._tokens = self._seconds = 0.0  # of the steps since the last line

    def take_over(self, callbacks: list[TrainerCallback]) -> None:
        """Replace the printer that transformers added last. A notebook's table stays."""
        for place, callback in reversed(list(enumerate(callbacks))):
            if type(callback) in (PrinterCallback, ProgressCallback):
                callbacks[place] = (_Lines if type(callback) is PrinterCallback else _LinesAndBar)(self)
                return

    def see(self, line: Metrics) -> None:
        self._tokens += line.get("tokens/sampled", 0)
        self._seconds += line.get("step_time", 0)

    def begin_step(self, state: Any, with_bar: bool) -> None:
        if self._start is not None:
            return
        self._start = time.monotonic(), state.global_step
        if with_bar and _is_on_a_terminal():
            layout = "{percentage:3.0f}%|{bar}| {n}/{total} steps, {elapsed} so far, {remaining} left"
            # The mean over all steps counts evaluations and checkpoints at their true share.
            bar = tqdm(
                total=state.max_steps, initial=state.global_step, smoothing=0, bar_format=layout, dynamic_ncols=True
            )
            self._bar = self._open.enter_context(bar)
            self._open.enter_context(_writing_above(bar))
            self._open.enter_context(_without_library_bars())

    def end_step(self, state: Any) -> None:
        if self._bar is not None:
            self._bar.update(state.global_step - self._bar.n)

    def print_log(self, state: Any, logs: dict[str, Any]) -> None:
        step = f"step {state.global_step:{len(str(state.max_steps))}}" + f"/{state.max_steps}" * bool(state.max_steps)
        evaluated = [name.removesuffix("_tree/count") for name in logs if name.endswith("_tree/count")]
        if evaluated:
            prefix = evaluated[0]
            parts = [step, *_shown(logs, _OUTCOMES, f"{prefix}_"), f"{prefix} on {logs[f'{prefix}_tree/count']} tasks"]
        elif "loss" in logs:
            parts = [step, *_shown(logs, _OF_A_STEP), *self._speed(), *self._time_left(state)]
        elif "train_runtime" in logs:
            self.close()
            parts = [f"Training took {tqdm.format_interval(logs['train_runtime'])}."]
        else:  # a program's own call of `trainer.log`
            parts = [str(logs)]
        print("  ".join(parts), flush=True)

    def close(self) -> None:
        """Take the bar away, and give the streams back. The console can be used again."""
        self._open.close()
        self._bar, self._start, self._tokens, self._seconds = None, None, 0.0, 0.0

    def _speed(self) -> list[str]:
        tokens, seconds, self._tokens, self._seconds = self._tokens, self._seconds, 0.0, 0.0
        return [f"{tokens / seconds:,.0f} tokens/s"] if tokens and seconds else []

    def _time_left(self, state: Any) -> list[str]:
        if self._bar is not None or self._start is None or state.global_step <= self._start[1]:
            return []
        each = (time.monotonic() - self._start[0]) / (state.global_step - self._start[1])
        return [f"{tqdm.format_interval(each * (state.max_steps - state.global_step))} left"]


class _Printing(TrainerCallback):
    _has_bar = False

    def __init__(self, console: Console) -> None:
        self._console = console

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._console.begin_step(state, self._has_bar and state.is_world_process_zero)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._console.end_step(state)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        if state.is_world_process_zero:
            self._console.print_log(state, logs)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.is_world_process_zero and loaded_step(args, state):
            print(f"Loaded the best model, {state.best_model_checkpoint}.", flush=True)


# Each extends the class that it replaces, so that `trainer.remove_callback` of that class still silences a run.
class _Lines(_Printing, PrinterCallback):
    pass


class _LinesAndBar(_Printing, ProgressCallback):
    _has_bar = True
    training_bar = prediction_bar = None  # transformers' own, which are never opened

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        """Leave the bar to the first step, so that an evaluation before it does not lengthen the estimate."""


def _shown(logs: dict[str, Any], layouts: dict[str, str], prefix: str = "") -> list[str]:
    values = {layout: logs.get(prefix + name) for name, layout in layouts.items()}
    return [layout.format(value) for layout, value in values.items() if value is not None and not math.isnan(value)]


def _is_on_a_terminal() -> bool:
    """Both streams count, since lines that come back through `tee` would break into a bar."""
    return all(hasattr(stream, "isatty") and stream.isatty() for stream in (sys.stdout, sys.stderr))


@contextmanager
def library_bars_only_on_a_terminal() -> Iterator[None]:
    """Keep the bars for loading and saving out of log files, and leave them to the main process."""
    with ExitStack() as stack:
        is_watched = _is_on_a_terminal() or "ipykernel" in sys.modules
        if not is_watched or os.environ.get("RANK", "0") != "0":
            stack.enter_context(_without_library_bars())
        yield


@contextmanager
def _without_library_bars() -> Iterator[None]:
    with ExitStack() as stack:
        for library in (transformers_logging, datasets):
            if library.is_progress_bar_enabled():
                library.disable_progress_bar()
                stack.callback(library.enable_progress_bar)
        yield


class _AboveBar:
    """A stream that clears the bar before it writes, and draws it again below each finished line."""

    def __init__(self, stream: TextIO, bar: tqdm) -> None:
        self._stream, self._bar, self._is_in_a_line = stream, bar, False

    def write(self, text: str) -> int:
        with self._bar.get_lock():
            if text and not self._is_in_a_line:
                self._bar.clear(nolock=True)
            written = self._stream.write(text)
            if text:
                self._stream.flush()
                self._is_in_a_line = not text.endswith("\n")
                if not self._is_in_a_line:
                    self._bar.refresh(nolock=True)
        return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def _writing_above(bar: tqdm) -> Iterator[None]:
    """Send prints, warnings and logs above the bar. A log handler keeps the stream that it was made with."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {each for logger in loggers for each in getattr(logger, "handlers", ())}
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            above: Any = _AboveBar(stream, bar)
            for handler in handlers:
                if isinstance(handler, logging.StreamHandler) and vars(handler).get("stream") is stream:
                    stack.callback(handler.setStream, handler.setStream(above))
            stack.enter_context(redirect(above))
        yield
