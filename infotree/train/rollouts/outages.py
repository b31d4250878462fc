"""Waiting for an environment's service to come back, so that an outage costs time and not the run."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from infotree import signals
from infotree.errors import InfrastructureError, on_all_processes
from infotree.search import rollout
from infotree.search.sharing import Gather
from infotree.train.rollouts.batch import Batch, BatchRequest

logger = logging.getLogger(__name__)

FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60.0  # seconds; each pause is twice the one before
_OTHER_TASKS = 1000  # added to the attempt that is drawn, past any that `resample` reaches


class _Losses(NamedTuple):
    finished: int
    failed: int
    last_error: str


def outlast(
    grow: Callable[[BatchRequest], Batch], request: BatchRequest, gather: Gather, patience: float, says: bool
) -> Batch:
    """Grow a batch, and grow it again from its start while every rollout fails, for up to `patience` seconds.

    A batch that lost over half of its rollouts gets one more try too, since what an outage leaves is the short
    episodes. Every process calls this, and the one with `says` logs it.
    """
    batch, tries, pause, deadline = grow(request), 0, FIRST_PAUSE, None
    while (losses := _losses(batch, gather)).failed > losses.finished and not (losses.finished and tries):
        deadline = deadline or time.monotonic() + patience
        if any(gather([time.monotonic() >= deadline])):
            batch = batch if losses.finished else _last_resort(grow, request, gather, losses, patience, says)
            break
        if says and not tries:
            logger.warning(
                "%d of this batch's %d rollouts failed, the last with %s. Growing it again, for up to %g seconds "
                "(outage_timeout).",
                *(losses.failed, losses.failed + losses.finished, losses.last_error.rstrip("."), patience),
            )
        _sleep(min(pause, deadline - time.monotonic()))
        with _without_rollout_warnings():
            batch, tries, pause = grow(request), tries + 1, min(2 * pause, _LONGEST_PAUSE)
    batch.own_metrics["failures/regrown"] = tries
    return batch


def _last_resort(
    grow: Callable[[BatchRequest], Batch],
    request: BatchRequest,
    gather: Gather,
    losses: _Losses,
    patience: float,
    says: bool,
) -> Batch:
    """Try other tasks. If these are merely broken, a resumed run would otherwise end at the same step for ever."""
    if patience and request.number is not None:
        batch = grow(replace(request, draw=lambda attempt: request.draw(_OTHER_TASKS + attempt)))
        if _losses(batch, gather).finished:
            if says:
                logger.warning("This batch's tasks kept failing while others work, so others take their place.")
            return batch
    waited = f" for {patience:g} seconds (outage_timeout)" if patience else ""
    raise on_all_processes(InfrastructureError(f"Every rollout failed{waited}. The last error was {losses.last_error}"))


def _losses(batch: Batch, gather: Gather) -> _Losses:
    """Count the rollouts of all processes. One that was dropped without an error has not failed."""
    trees = batch.trees
    errors = [tree.errors[-1] for tree in trees if tree.errors and (tree.dropped or not tree.leaves)]
    failed = sum(tree.dropped or not tree.leaves for tree in trees if tree.errors)
    finished, failures, last = zip(*gather([(sum(len(t.leaves) for t in trees), failed, errors[-1:])]), strict=True)
    return _Losses(sum(finished), sum(failures), next((each[0] for each in last if each), ""))


@contextmanager
def _without_rollout_warnings() -> Iterator[None]:
    """Keep each try from repeating every rollout's error. The trees that are trained still record theirs."""

    def hide(_: logging.LogRecord) -> bool:
        return False

    rollout.logger.addFilter(hide)
    try:
        yield
    finally:
        rollout.logger.removeFilter(hide)


def _sleep(seconds: float) -> None:
    """Sleep in short spells, so that a background thread notices a signal."""
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        time.sleep(min(left, 0.2))
        signals.stop_background_work()
