"""How the processes of a run talk while trees grow, when any one of them may have to give up."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from transformers import TrainingArguments

from infotree import signals
from infotree.errors import DivergedError, ServerLostError, is_on_all_processes, on_all_processes

_PASSED_ON = (ServerLostError, DivergedError, *signals.STOPS)  # others may not pickle


class OtherProcessError(RuntimeError):
    """Another process of the run has failed, and has the traceback."""


class ProcessGroup:
    """The training processes. With `own_channel`, a second thread may use it while they exchange gradients.

    Attributes:
        before_giving_up: Called with an error that ends the run, before this process waits to tell the others.
    """

    def __init__(self, args: TrainingArguments, own_channel: bool = False) -> None:
        self._size, self._group, self.is_main = args.world_size, None, args.process_index == 0
        self.before_giving_up: Callable[[BaseException], object] = lambda _: None
        if own_channel and self._size > 1:
            self._group = dist.new_group(backend="gloo", timeout=timedelta(seconds=args.ddp_timeout))

    def gather(self, items: list[Any]) -> list[Any]:
        """Return the items of all processes, or raise the error with which one of them has left `together`."""
        with signals.deferred():  # an exchange has several messages, and must not be left between two
            parts = self._exchange(list(items))
            for part in parts:
                if isinstance(part, BaseException):
                    raise on_all_processes(part)
        return [item for part in parts for item in part]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make all processes leave the block at once, and all raise if one of them has an error.

        Only a `signals.allowed` block inside it can be interrupted, and may use no collective but `gather`.
        """
        with signals.deferred():
            try:
                yield
            except BaseException as error:
                if not is_on_all_processes(error):
                    self._tell(error)
                raise
            self.gather([])

    def _tell(self, error: BaseException) -> None:
        """Meet the others' next `gather` with this error, whichever `gather` that is."""
        is_final = not isinstance(error, ServerLostError) and threading.current_thread() is threading.main_thread()
        if is_final and self._size > 1:
            self.before_giving_up(error)
        message = error if isinstance(error, _PASSED_ON) else OtherProcessError(f"Another process failed: {error!r}")
        with suppress(RuntimeError):  # one of them has died, and the first error says more than this one
            self._exchange(message)
            on_all_processes(error)

    def _exchange(self, ours: Any) -> list[Any]:
        parts = [ours] * self._size
        if self._size > 1:
            dist.all_gather_object(parts, ours, self._group)
        return parts
