"""How the processes of a run talk while trees grow, when any one of them may have to give up."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from transformers import TrainingArguments

from infotree.errors import ServerLostError


class ProcessGroup:
    """The training processes. With `own_channel`, a second thread may use it while they exchange gradients."""

    def __init__(self, args: TrainingArguments, own_channel: bool = False) -> None:
        self._size, self._group, self.is_main = args.world_size, None, args.process_index == 0
        self._all_know = False  # whether every process has been told of the present error
        if own_channel and self._size > 1:
            self._group = dist.new_group(backend="gloo", timeout=timedelta(seconds=args.ddp_timeout))

    def gather(self, items: list[Any]) -> list[Any]:
        """Return the items of all processes, or raise the error with which one of them has left `together`."""
        parts = self._exchange(list(items))
        for part in parts:
            if isinstance(part, Exception):
                self._all_know = True
                raise part
        return [item for part in parts for item in part]

    @contextmanager
    def together(self, kind: type[Exception] = ServerLostError) -> Iterator[None]:
        """Make all processes leave the block at once, and all raise if one of them has an error of this kind."""
        self._all_know = False
        try:
            yield
            self.gather([])
        except kind as error:
            if not self._all_know:  # this meets the others' next `gather`, whichever that is
                is_loss = isinstance(error, ServerLostError)
                self._exchange(error if is_loss else RuntimeError(f"Another process failed: {error!r}"))
            raise

    def _exchange(self, ours: Any) -> list[Any]:
        parts = [ours] * self._size
        if self._size > 1:
            dist.all_gather_object(parts, ours, self._group)
        return parts
