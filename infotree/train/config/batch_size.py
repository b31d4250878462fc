"""TRL's batch options, restated in trees and optimiser steps."""

from trl import GRPOConfig


def resolve_batch_size(
    args: GRPOConfig, leaves: int, as_trl: bool, prompts: int | None, micro_steps: int | None, rollouts: int | None
) -> dict[str, int]:
    """Return the batch options as the trainer uses them, given the three that the user may have set.

    The trainer accumulates gradients within a step, over as many micro-batches as its trees need. So in the result,
    `gradient_accumulation_steps` is 1, and `steps_per_generation` counts optimiser steps. `as_trl` keeps TRL's batch
    exactly, where it would otherwise be rounded up to one tree for each process.
    """
    accumulation = args.gradient_accumulation_steps
    episodes = args.per_device_train_batch_size * args.world_size * accumulation
    if prompts is None:
        if (as_trl or episodes > leaves * args.world_size) and episodes % leaves:
            raise ValueError(
                f"per_device_train_batch_size x processes x gradient_accumulation_steps is {episodes}, which is "
                f"no whole number of trees of {leaves} leaves. Set prompts_per_step instead."
            )
        prompts = max(episodes // leaves, 1 if as_trl else args.world_size)
    elif accumulation > 1 and episodes != prompts * leaves:
        raise ValueError("prompts_per_step sets the size of a step: leave gradient_accumulation_steps out.")
    elif prompts < args.world_size:
        raise ValueError(f"prompts_per_step must be at least the number of processes, {args.world_size}.")
    episodes = prompts * leaves
    if micro_steps is not None and (micro_steps < 1 or micro_steps % accumulation):
        raise ValueError(f"steps_per_generation must be a multiple of gradient_accumulation_steps, {accumulation}.")
    if rollouts is not None and (rollouts < 1 or rollouts % episodes):
        raise ValueError(f"generation_batch_size must be a multiple of the {episodes} leaves of one step.")
    updates = micro_steps // accumulation if micro_steps else (rollouts or episodes) // episodes
    if rollouts not in (None, updates * episodes):
        raise ValueError("generation_batch_size and steps_per_generation disagree: set only one.")
    if "num_steps" in (args.accelerator_config.gradient_accumulation_kwargs or {}):
        raise ValueError("Leave num_steps out of accelerator_config: prompts_per_step sets the size of a step.")
    period, keeps_best = updates * args.num_iterations, args.load_best_model_at_end or args.save_strategy == "best"
    if keeps_best and args.eval_strategy == "steps" and period > 1 and args.eval_steps % period:
        raise ValueError(f"eval_steps must be a multiple of {period}: checkpoints fall between generations.")
    sizes = {"num_generations": leaves, "prompts_per_step": prompts, "generation_batch_size": updates * episodes}
    return sizes | {"steps_per_generation": updates, "gradient_accumulation_steps": 1}
