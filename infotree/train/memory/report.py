"""`infotree doctor --config FILE`: from a run's flags to a table, a verdict and a remedy."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml
from trl import get_peft_config

from infotree import gpu
from infotree.agents.policies.loading import check_model, naming_missing_folder
from infotree.train import script
from infotree.train.config.options import CHECKPOINTING
from infotree.train.memory.advice import Changes, changes_that_fit
from infotree.train.memory.estimate import GIB, Workload, fits, peak, phases, total, vllm_needs
from infotree.train.memory.shape import Shape
from infotree.train.trl_seams.adapters import SavedAdapter


def report_memory(
    flags: list[str], gpus: int | None, gib: float | None, launcher: Path | None, prompt_tokens: int
) -> bool:
    """Print the estimate. Returns whether the run fits as it is."""
    run = workload_of(flags, gpus, gib, launcher, prompt_tokens)
    layout = "one GPU" if run.gpus == 1 else f"{run.gpus} GPUs, {'sharded' if run.fsdp else 'whole on each'}"
    tokens = max(run.max_tokens_per_batch, run.episode)
    print(f"{run.shape.parameters / 1e9:.2f} billion parameters on {layout}.")
    print(f"Episodes have up to {run.episode:,} tokens with their prompt, and a pass up to {tokens:,}.\n")
    columns = phases(run)
    rows = {name: [parts.get(name, 0) for parts in columns.values()] for each in columns.values() for name in each}
    rows = dict(sorted(rows.items(), key=lambda row: -max(row[1])))
    print(f"  {'GiB on each GPU':<22}" + "".join(f"{name:>10}" for name in columns))
    for name, amounts in (rows | {"total": [total(parts) for parts in columns.values()]}).items():
        if max(amounts) >= 0.05 * GIB:
            print(f"  {name:<22}" + "".join(f"{f'{each / GIB:.1f}' if each else '':>10}" for each in amounts).rstrip())
    print()
    if run.vllm_mode == "server":
        print("vLLM's server needs GPUs of its own, which are not counted.")
    if (needs := vllm_needs(run)) > run.vllm_share:
        print(f"vLLM would not start: it needs {needs / GIB:.1f} GiB, and its share is {run.vllm_share / GIB:.1f}.")
    verdict = "fit" if fits(run) else "not fit"
    print(f"The peak is about {peak(run) / GIB:.1f} of {run.memory / GIB:.1f} GiB. The run should {verdict}.")
    if not fits(run):
        print(_remedy(run, changes_that_fit(run)))
    return fits(run)


def workload_of(
    flags: list[str], gpus: int | None, gib: float | None, launcher: Path | None, prompt_tokens: int
) -> Workload:
    launch = _read_launcher(launcher) if launcher else {}
    if gib is None and not torch.cuda.is_available():
        reason = gpu.why_gpu_is_unused() or "There is no GPU here."
        raise ValueError(f"{reason} Give the size of your GPU, as in --gpu-memory 24, and --gpus if several.")
    if gib is None and (failure := gpu.why_training_would_fail("cuda")):
        raise ValueError(failure)
    _, args, model = script.parse([*flags, "--use_cpu", "--tf32=false"])  # or transformers asks for the GPU
    if model.model_name_or_path is None:
        raise ValueError("Name a model with --model_name_or_path.")
    loading = {"revision": model.model_revision, "dtype": model.dtype} | (args.model_init_kwargs or {})
    use_peft, model.use_peft = model.use_peft, True  # LoRA may be the remedy
    adapter = get_peft_config(model)
    name, revision = model.model_name_or_path, loading["revision"]
    check_model(name)
    if saved := SavedAdapter.find(name, adapter if use_peft else None, revision):
        name, adapter, revision = saved.base, replace(saved.config, inference_mode=False), saved.base_revision
    with naming_missing_folder(name):
        shape = Shape.of(name, adapter, revision=revision, trust_remote_code=args.trust_remote_code)
    if use_peft and shape.adapter is None:
        raise ValueError("LoRA finds nothing to adapt in this model. Name its layers in lora_target_modules.")
    fsdp = bool(args.fsdp) or launch.get("distributed_type") == "FSDP"
    if fsdp and not args.use_vllm:
        raise ValueError("FSDP needs use_vllm.")
    context = args.vllm_max_model_length or shape.context
    episode = min(prompt_tokens + (args.max_completion_length or context), context)
    has_bf16 = gib is not None or torch.cuda.is_bf16_supported(including_emulation=False)
    return Workload(
        shape=shape,
        gpus=gpus or launch.get("num_processes") or (1 if gib else torch.cuda.device_count()),
        memory=gib * GIB if gib else min(torch.cuda.mem_get_info(n)[1] for n in range(torch.cuda.device_count())),
        fsdp=fsdp,
        mixed=args.fp16 or (args.bf16 if "bf16" in args._changed else has_bf16),
        dtype=loading["dtype"],
        quantised_bits=4 if model.load_in_4bit else 8 if model.load_in_8bit else None,
        use_peft=use_peft,
        reference=bool(args.beta),
        optim=args.optim.value,
        activation_checkpointing=bool(getattr(args, CHECKPOINTING)),
        episode=episode,
        max_tokens_per_batch=args.max_tokens_per_batch or args.per_device_train_batch_size * episode,
        rollout_batch_size=args.rollout_batch_size,
        vllm_mode=args.vllm_mode if args.use_vllm else None,
        vllm_gpu_memory_utilization=args.vllm_gpu_memory_utilization,
        vllm_enable_sleep_mode=args.vllm_enable_sleep_mode,
        vllm_max_model_length=context,
    )


def _read_launcher(path: Path) -> dict[str, Any]:
    try:
        launch = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError:
        launch = None
    if not (isinstance(launch, dict) and "distributed_type" in launch and type(launch.get("num_processes", 1)) is int):
        raise ValueError(f"{path} is not a config of accelerate, as those in configs/accelerate are.")
    return launch


def _remedy(run: Workload, changes: Changes | None) -> str:
    if changes is None:
        return "No setting makes it fit. Choose a smaller model, a lower max_completion_length or a larger GPU."
    changed = replace(run, **changes)
    lines = [f"It should fit, in about {peak(changed) / GIB:.1f} GiB, with:"]
    if "gpus" in changes:
        lines.append(f"  {changed.gpus} such GPUs")
    if "fsdp" in changes:
        lines.append(f"  FSDP, as in configs/accelerate/one-node.yaml, with num_processes: {changed.gpus}")
    flags = ["--use_vllm"] * ("vllm_mode" in changes)
    for name, value in changes.items():
        if name not in ("gpus", "fsdp", "vllm_mode"):
            flags.append(f"--{CHECKPOINTING if name == 'activation_checkpointing' else name} {str(value).lower()}")
    return "\n".join(lines + [f"  {' '.join(flags)}"] * bool(flags))
