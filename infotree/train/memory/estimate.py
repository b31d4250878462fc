"""The formulas of the memory estimate. Amounts are in bytes, on one GPU."""

import math
from dataclasses import dataclass

from infotree.agents.policies.transformers.state_cache import STATES_PER_REQUEST
from infotree.train.memory.shape import Shape
from infotree.train.trl_seams.loading import logits_tile

GIB = 1 << 30
# Allowances that cannot be measured on a CPU: CUDA's context, torch's fragmentation, vLLM's graphs and activations.
_CONTEXT, _FRAGMENTATION, _VLLM_WORK = 1.0 * GIB, 0.1, 2.0 * GIB
_READ_AT_ONCE = 2048  # prompt tokens in one forward pass of the sampler
_BYTES = {"float32": 4, "bfloat16": 2, "float16": 2}

Parts = dict[str, float]


@dataclass(frozen=True)
class Workload:
    """The settings that decide a run's memory. Most have the names of their flags."""

    shape: Shape
    gpus: int
    memory: float
    fsdp: bool
    mixed: bool  # whether the run uses 16-bit mixed precision
    dtype: str | None
    quantised_bits: int | None
    use_peft: bool
    reference: bool
    optim: str
    activation_checkpointing: bool
    episode: int  # tokens in the longest episode, with its prompt
    max_tokens_per_batch: int
    rollout_batch_size: int
    vllm_mode: str | None
    vllm_gpu_memory_utilization: float
    vllm_enable_sleep_mode: bool
    vllm_max_model_length: int

    @property
    def weight_bytes(self) -> int:
        if self.dtype is None:
            return 2 if self.use_peft and self.mixed else 4
        return _BYTES.get(self.dtype, self.shape.stored_bytes)

    @property
    def compute_bytes(self) -> int:
        return 2 if self.mixed else self.weight_bytes

    @property
    def vllm_share(self) -> float:
        return self.vllm_gpu_memory_utilization * self.memory if self.vllm_mode == "colocate" else 0


def tensors(run: Workload) -> dict[str, Parts]:
    """Return the memory of torch's tensors at the peak of each phase, by part."""
    shape, shards = run.shape, run.gpus if run.fsdp else 1
    # Adapters are in float32, and so is whatever FSDP trains in mixed precision.
    trained_bytes = 4 if run.use_peft or (run.fsdp and run.mixed) else run.weight_bytes
    trained = (shape.adapter or 0) if run.use_peft else shape.parameters
    gradients = trained * trained_bytes / shards
    lasting = {
        "weights": _loaded_bytes(run) / shards if run.use_peft else gradients,
        "LoRA": gradients * run.use_peft,
        "reference model": _loaded_bytes(run) / shards * (run.reference and not run.use_peft),
        "optimiser": _optimiser_bytes(run.optim, trained_bytes) * trained / shards,
        "buffers between GPUs": gradients * (run.gpus > 1 and not run.fsdp),
    }
    update = lasting | {"gradients": gradients} | _training_pass(run)
    if run.optim == "adamw_torch":  # this optimiser is not fused, so its step makes one more copy
        update = max(update, lasting | {"gradients": 2 * gradients}, key=total)
    if run.fsdp and lasting["reference model"]:  # TRL shards it as one unit, which each pass gathers and copies out
        update = max(update, lasting | {"gathered weights": 2 * shape.parameters * run.compute_bytes}, key=total)
    return {"update": update, "sampling": lasting | ({} if run.vllm_mode else _sampler(run))}


def phases(run: Workload) -> dict[str, Parts]:
    """Return all GPU memory in use at the peak of each phase, by part, including vLLM and the CUDA allowance."""
    return {
        name: parts
        | {"vLLM's share": 0 if name == "update" and run.vllm_enable_sleep_mode else run.vllm_share}
        | {"allowance for CUDA": _CONTEXT + _FRAGMENTATION * total(parts)}
        for name, parts in tensors(run).items()
    }


def total(parts: Parts) -> float:
    return sum(parts.values())


def peak(run: Workload) -> float:
    return max(map(total, phases(run).values()))


def vllm_needs(run: Workload) -> float:
    """Return the least memory with which a colocated vLLM starts: for its weights and one full context's cache."""
    if run.vllm_mode != "colocate":
        return 0
    cache = run.vllm_max_model_length * 2 * run.shape.layers * run.shape.keys
    return (run.shape.parameters + cache) * run.compute_bytes + _VLLM_WORK


def fits(run: Workload) -> bool:
    return peak(run) <= run.memory and vllm_needs(run) <= run.vllm_share


def _loaded_bytes(run: Workload) -> float:
    shape = run.shape
    in_layers = run.quantised_bits / 8 * 1.125 if run.quantised_bits else run.weight_bytes  # 1.125 adds the scales
    return shape.embeddings * run.weight_bytes + (shape.parameters - shape.embeddings) * in_layers


def _optimiser_bytes(optim: str, size: int) -> float:
    """Return the bytes of optimiser state per trained parameter. An unknown optimiser counts as Adam."""
    moments = 0 if optim in ("sgd", "adafactor") else 1 if "lion" in optim or "rmsprop" in optim else 2
    return moments * (1 if "8bit" in optim else 0.5 if "4bit" in optim else size)


def _training_pass(run: Workload) -> Parts:
    """Return the memory of a forward and backward pass over a full micro-batch."""
    shape, size, stream = run.shape, run.compute_bytes, run.weight_bytes
    tokens, layer = max(run.max_tokens_per_batch, run.episode), (shape.parameters - shape.embeddings) / shape.layers
    is_cast = size < stream and not run.fsdp
    saved = 2 * (4 + stream) * shape.hidden + size * (2 * shape.queries + 2 * shape.keys + 3 * shape.inner)
    if run.use_peft:
        saved += size * shape.adapted_width * (run.mixed or stream < 4)
    else:
        saved += size * ((5 if is_cast else 2) * shape.hidden + shape.inner)
    kept = stream * shape.hidden * shape.layers + saved if run.activation_checkpointing else saved * shape.layers
    passing = size * 2 * shape.inner + 4 * (2 * shape.hidden + shape.inner * run.use_peft)
    head, (rows, columns) = shape.vocabulary * shape.hidden, logits_tile()
    # Autocast keeps its copies of trained weights to the end of the forward pass.
    cast = 1 if run.use_peft and run.activation_checkpointing else shape.layers
    return {
        "activations": tokens * (kept + passing),
        "logits": size * min(tokens, rows) * columns + (0 if run.use_peft else 4 * head),
        "16-bit copies": size * layer * cast * is_cast,
        "gathered weights": run.fsdp * (size + 4 * (not run.use_peft)) * (shape.embeddings + 2 * layer),
    }


def _sampler(run: Workload) -> Parts:
    """Return the memory of `TransformersPolicy` if every episode has the greatest length and shares no prefix."""
    shape, size = run.shape, run.compute_bytes
    slots = math.ceil(1.5 * run.rollout_batch_size * run.episode)
    # Under autocast, the rotation of the keys brings them back to the dtype of the weights.
    slot = shape.keys * (size + max(size, run.weight_bytes))
    return {
        "key-value cache": slots * slot * (shape.layers - shape.recurrent_layers + 1),  # plus one layer's gathered copy
        "recurrent states": STATES_PER_REQUEST * run.rollout_batch_size * shape.state * 4,
        "activations": _READ_AT_ONCE * (3 * size * shape.inner + 8 * shape.hidden),
        "logits": run.rollout_batch_size * shape.vocabulary * 4 * 6,
        "16-bit copies": size * shape.parameters * (size < run.weight_bytes and not run.use_peft),
    }
