"""A run's vLLM server: giving it weights, knowing that it still has them, and waiting for it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from uuid import uuid4

from trl import GRPOConfig

from infotree.agents.policies.vllm.client import APIClient
from infotree.agents.policies.vllm.requests import TOP_K
from infotree.agents.policies.vllm.server import VLLMServerPolicy
from infotree.errors import ServerLostError
from infotree.train.rollouts.process_group import ProcessGroup
from infotree.train.trl_seams.vllm import WeightSync

logger = logging.getLogger(__name__)

_POLL = 1.0  # seconds between looks at a server that is away


class WeightServer:
    """A vLLM server that the trainer keeps supplied with its weights. All processes call each method together.

    The server is given a label, vLLM's `weight_version`, just before each set of weights. A restart at any later moment
    wipes it, however quick it is. So while the label stands, only those weights have sampled.
    """

    def __init__(self, args: GRPOConfig, weights: WeightSync, group: ProcessGroup, vocabulary: int) -> None:
        self._weights, self._group, self._is_main, self._vocabulary = weights, group, group.is_main, vocabulary
        self.url = args.vllm_server_base_url or f"http://{args.vllm_server_host}:{args.vllm_server_port}"
        self._client = APIClient(self.url, None)
        self._label, self._is_connected = "", True  # TRL has just formed its NCCL group
        self._has_worked = False
        self._takes_labels = self._is_main and self._client.status("/weight_info") != 404
        if self._is_main and not self._takes_labels:
            logger.warning(
                "The vLLM server at %s is too old to label its weights, so a restart between two requests would go "
                "unnoticed and sample from its start-up weights. Use vLLM 0.32 or later.",
                self.url,
            )
        self._relabel(0)

    def policy(self, step: int) -> VLLMServerPolicy:
        """Send the weights of this step, and return a policy that finds nothing old in the prefix cache."""
        group = self._group
        group.gather([])  # no process is still sampling
        with group.together(), self._lost_if_changed():
            must_connect = self._is_main and not (self._is_connected and self._has_label())
            self._is_connected = False
            self._relabel(step)
            if must_connect:
                logger.warning("Connecting anew to the vLLM server at %s, to send it the present weights.", self.url)
                self._weights.reconnect()
        with group.together():
            try:
                self._weights.send(self._is_gone)
            except Exception:  # TRL's errors do not say whether the server has gone, or has refused something
                self._require_label()
                raise
        self._is_connected = True
        with group.together(), self._lost_if_changed():
            policy = VLLMServerPolicy(self.url, top_k=min(TOP_K, self._vocabulary))
        self._has_worked = True
        return policy

    def confirm(self) -> None:
        """Raise unless all that was sampled since `policy` came from its weights."""
        self._group.gather([])  # every process has finished
        with self._lost_if_changed():
            self._require_label()

    def wait(self, seconds: float) -> bool:
        """Wait for the server, and return whether it answered every process within this time."""
        self._is_connected &= self._takes_labels  # without labels, any outage may have been a restart
        deadline = time.monotonic() + seconds
        while not all(self._group.gather([self._client.status("/health") == 200])):
            if any(self._group.gather([time.monotonic() > deadline])):
                return False
            time.sleep(_POLL)
        return True

    def _relabel(self, step: int) -> None:
        if self._takes_labels:
            self._label = f"infotree-step-{step}-{uuid4().hex}"
            self._client.call("/update_weight_version", {"new_version": self._label})

    def _has_label(self) -> bool:
        if self._takes_labels:
            return self._client.call("/weight_info")["weight_version"] == self._label
        return bool(self._client.call("/v1/models"))

    def _require_label(self) -> None:
        if self._is_main and not self._has_label():
            raise ServerLostError(f"The vLLM server at {self.url} was restarted, or given the weights of another run.")

    def _is_gone(self) -> bool:
        """Return whether the server has died. Its engine may be busy, so this asks only its front end."""
        try:
            self._client.call("/v1/models")
        except ServerLostError:
            return True
        return self._client.status("/health") == 503  # the engine has died

    @contextmanager
    def _lost_if_changed(self) -> Iterator[None]:
        """Treat any error of a server that has worked before as its loss, so that the run is saved."""
        try:
            yield
        except Exception as error:
            if isinstance(error, ServerLostError) or not self._has_worked:
                raise
            raise ServerLostError(f"The vLLM server at {self.url} no longer serves this run: {error}") from error
