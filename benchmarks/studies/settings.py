"""Training options that the benchmarks share."""

# A tiny model on the CPU, with figures for every step, and no checkpoints or progress bars.
PLAIN_RUN = {
    "activation_checkpointing": False,
    "use_cpu": True,
    "logging_steps": 1,
    "save_strategy": "no",
    "disable_tqdm": True,
}
# A run of the studies of learning, which its seed repeats exactly.
STUDY_RUN = {
    "per_device_train_batch_size": 1024,
    "lr_scheduler_type": "constant_with_warmup",
    "warmup_steps": 2,
    "num_generations_eval": 1,
    "eval_strategy": "steps",
    "rollout_batch_size": 256,
    "tool_threads": 1,
    "full_determinism": True,
    **PLAIN_RUN,
}
