"""Every use of TRL's `VLLMGeneration`. It starts vLLM and sends it the weights, and InfoTree's policies sample.

TRL's own `generate` is not used: it is a collective call, and has one temperature and length for the batch.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from accelerate.utils import set_seed
from accelerate.utils.memory import clear_device_cache
from torch.distributed.tensor import DTensor
from trl import GRPOTrainer
from trl.generation import vllm_generation

from infotree.agents.policies.vllm.engine import engine_defaults
from infotree.errors import ServerLostError, require
from infotree.train.config.options import InfoTreeConfig

_WATCH = 5.0  # seconds between looks at a server that is taking weights


@contextmanager
def starting_vllm(trainer: GRPOTrainer, args: InfoTreeConfig) -> Iterator[None]:
    """Give our options to the colocated engine that `GRPOTrainer.__init__` starts, as TRL has no way to pass them."""
    require("vllm", "vllm")
    if args.vllm_mode == "server":
        yield
        return
    make = vllm_generation.LLM
    with patch.object(vllm_generation, "LLM", lambda **trls: make(**trls | _engine_options(trainer.model, args))):
        yield
    set_seed(args.seed, device_specific=True)  # vLLM has seeded the process with its rank


def _engine_options(model: Any, args: InfoTreeConfig) -> dict[str, Any]:
    if not model.name_or_path:
        raise ValueError("A colocated vLLM starts from the model's files: give a name or folder, or save the model.")
    episodes = args.rollout_batch_size
    context = args.vllm_max_model_length or getattr(model.config.get_text_config(), "max_position_embeddings", 4096)
    return {
        "max_num_seqs": episodes,  # TRL's is the training micro-batch, which may be a single episode
        "max_num_batched_tokens": min(max(4096, episodes), episodes * context),  # more fails at warm-up
        # What the trainer computes in. vLLM would go by the checkpoint, and halve a float32 one.
        "dtype": torch.bfloat16 if args.bf16 else torch.float16 if args.fp16 else model.dtype,
        "revision": (args.model_init_kwargs or {}).get("revision"),
        **engine_defaults(),
    }


class WeightSync:
    """Gives vLLM the trainer's present weights, through TRL's `VLLMGeneration`."""

    def __init__(self, generation: vllm_generation.VLLMGeneration) -> None:
        self._generation, self._accelerator = generation, generation.accelerator

    @contextmanager
    def colocated_engine(self) -> Iterator[Any]:
        """Lend the engine, awake and with the present weights. All processes enter together."""
        generation = self._generation
        self._sync()
        if generation.enable_sleep_mode:
            clear_device_cache()  # torch still holds what it merged or gathered, where vLLM is about to map its cache
            generation.llm.wake_up(tags=["kv_cache"])
        try:
            yield generation.llm
        finally:
            if generation.enable_sleep_mode:
                generation.llm.sleep(level=2)

    def send(self, server_is_gone: Callable[[], bool]) -> None:
        """Send the weights to a server. All processes call this, and they stay in step if the main one fails."""
        if not self._accelerator.is_main_process:
            self._sync()
            return
        client = self._generation.vllm_client
        update = client.update_named_params

        def update_or_drain(metadata: Any, parameters: Iterator[Any]) -> None:
            try:
                with _aborting(client, server_is_gone):
                    update(metadata, parameters)
            except Exception:
                deque(parameters, maxlen=0)  # with FSDP, the other processes are gathering each of them
                raise

        if self._accelerator.device.type == "cuda":
            torch.cuda.synchronize()  # vLLM reads the weights on streams that do not wait for the optimiser's
        with patch.object(client, "update_named_params", update_or_drain):
            self._sync()

    def reconnect(self) -> None:
        """On the main process, form a new NCCL group with a server that may have restarted."""
        client = self._generation.vllm_client
        _abort(client.communicator)
        client.close_communicator()  # frees `vllm_group_port`
        client.init_communicator(device=self._accelerator.device)

    def _sync(self) -> None:
        """Copy the weights always. TRL's trainer skips that if the step is the same, as after loading a checkpoint."""
        # FSDP shards the model only when training starts, and evaluation may come before that.
        sharded = any(isinstance(parameter, DTensor) for parameter in self._generation.model.parameters())
        self._generation._dist.fsdp_version = 2 if sharded else None
        with torch.no_grad():
            self._generation.sync_weights()


@contextmanager
def _aborting(client: Any, server_is_gone: Callable[[], bool]) -> Iterator[None]:
    """Abort a broadcast of weights from a second thread if the server dies, since NCCL has no timeout."""
    over, aborted = threading.Event(), threading.Event()

    def watch(communicator: Any) -> None:
        while not over.wait(_WATCH):
            if server_is_gone() and not over.is_set():
                aborted.set()
                _abort(communicator)
                return

    threading.Thread(target=watch, args=(client.communicator,), daemon=True).start()
    try:
        yield
    finally:
        over.set()
    if aborted.is_set():
        raise ServerLostError(f"The vLLM server at {client.base_url} stopped answering while it took the weights.")


def _abort(communicator: Any) -> None:
    if communicator is not None and not communicator.disabled:
        communicator.disabled = True  # vLLM's `destroy` sets this last, when the next broadcast may have begun
        communicator.nccl.ncclCommAbort(communicator.comm)
