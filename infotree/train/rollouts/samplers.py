"""The two ways to give a batch a policy with the present weights: in the trainer's process, or on a vLLM server."""

import logging
from collections.abc import Callable
from concurrent import futures
from contextlib import AbstractContextManager
from typing import NamedTuple

from infotree import signals
from infotree.agents.policies.vllm.server import VLLMServerPolicy
from infotree.agents.policy import Policy
from infotree.errors import ServerLostError
from infotree.train.rollouts.batch import Batch, BatchRequest
from infotree.train.rollouts.process_group import ProcessGroup
from infotree.train.rollouts.weight_server import WeightServer

logger = logging.getLogger(__name__)

Grow = Callable[[BatchRequest, Policy, int], Batch]  # the last argument is the version of the policy's weights

_MOST_LOSSES = 5  # of the server in one batch, whose own requests may be what kills the server


class LocalSampler:
    """Samples with the trainer's own model or a colocated vLLM. All processes call `sample` together."""

    def __init__(
        self, grow: Grow, open_policy: Callable[[], AbstractContextManager[Policy]], group: ProcessGroup
    ) -> None:
        self._grow, self._open_policy, self._group = grow, open_policy, group

    def sample(self, request: BatchRequest, version: int) -> Batch:
        with self._open_policy() as policy, self._group.together(), signals.allowed():
            return self._grow(request, policy, version)

    def close(self) -> None:
        """Do nothing, as nothing runs between batches."""


class _Prefetch(NamedTuple):
    number: int | None
    policy: VLLMServerPolicy
    batch: futures.Future[Batch]


class ServerSampler:
    """Samples on a vLLM server, which may go away, and which may work on the next batch during the update.

    Weights never change within a batch, and one that a lost server had any part in is grown again from its start.
    Keeping the episodes that had finished would favour the short ones. All processes call each method together.
    """

    def __init__(self, grow: Grow, server: WeightServer, group: ProcessGroup, patience: float) -> None:
        self._grow, self._server, self._group, self._patience = grow, server, group, patience
        self._thread = futures.ThreadPoolExecutor(1, "infotree-ahead")
        self._ahead: _Prefetch | None = None
        self._losses = 0  # how often the server was lost since a batch was last returned

    def sample(self, request: BatchRequest, version: int) -> Batch:
        """Return the batch that `prefetch` began, or else grow one with the present weights."""
        if self._ahead and request.number not in (None, self._ahead.number):
            self.close()
        elif self._ahead:
            futures.wait([self._ahead.batch])  # an evaluation waits too, as it is about to change the server's weights
        while True:
            try:
                batch = self._attempt(request, version)
            except ServerLostError as error:
                self._recover(error)
            else:
                batch.own_metrics["failures/server"], self._losses = self._losses, 0
                return batch

    def prefetch(self, request: BatchRequest, version: int) -> None:
        """Begin a batch with the present weights, on a second thread."""
        try:
            policy = self._server.policy(version)
        except ServerLostError:  # the trees in hand are trained first, so that a checkpoint can hold their update
            self._losses += 1
            return
        batch = self._thread.submit(self._grow_and_confirm, request, policy, version)
        self._ahead = _Prefetch(request.number, policy, batch)

    def close(self) -> None:
        """Give up whatever is still growing. The sampler can be used again."""
        if self._ahead:
            self._ahead.policy.close()
            futures.wait([self._ahead.batch])  # it lets running calls end, and closes its sandboxes
        self._ahead, self._losses = None, 0

    def _attempt(self, request: BatchRequest, version: int) -> Batch:
        if self._ahead and request.number is not None:
            ahead, self._ahead = self._ahead, None
            return ahead.batch.result()
        return self._grow_and_confirm(request, self._server.policy(version), version)

    def _grow_and_confirm(self, request: BatchRequest, policy: Policy, version: int) -> Batch:
        with self._group.together(), signals.allowed():
            batch = self._grow(request, policy, version)
            self._server.confirm()
        return batch

    def _recover(self, error: ServerLostError) -> None:
        self._losses += 1
        if self._losses >= _MOST_LOSSES:
            self._losses = 0
            raise ServerLostError(f"{error} It was lost {_MOST_LOSSES} times in one generation.") from error
        if self._group.is_main:
            logger.warning("%s Waiting up to %g seconds for it, to grow this generation again.", error, self._patience)
        with self._group.together(), signals.allowed():
            is_back = self._server.wait(self._patience)
        if not is_back:
            raise ServerLostError(
                f"The vLLM server at {self._server.url} has been away for {self._patience:g} seconds "
                "(vllm_server_timeout)."
            ) from error
