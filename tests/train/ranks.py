"""Run by `test_processes.py`, under a launcher or alone: trains on uneven trees and saves each step's gradient."""

import signal
import sys
from pathlib import Path

import pytest
import torch
from accelerate import FullyShardedDataParallelPlugin
from accelerate.utils import DistributedType

from infotree.errors import SandboxError
from infotree.search import load_trees
from infotree.train.packing.rows import rows_of
from infotree.train.rollouts.process_group import OtherProcessError
from tests.train import programs, toys
from tests.train.trl_seams.test_ending import At

SETTINGS = {
    "dapo": {"loss_type": "dapo"},
    "pooled": {
        "strategy": "infotree-pooled+dps",
        "num_generations": 3,
        "prompts_per_step": 8,
        "rescue": "allocator",
        "rescue_at_random": 1.0,
        "allocator_refit_steps": 1,
        "rifb_steps": 1,
        "max_steps": 3,
    },
    "graph": {"strategy": "infotree-graph", "num_generations": 5, "history_turns": 1, "resample": 2},
    "archive": {"archive": True, "num_generations": 3, "max_steps": 4, "prompts_per_step": 6, "strategy": "flat"},
    "program": {"fork_by": "replay", "num_generations": 7, "loss_type": "grpo"},
    "grpo": {"loss_type": "grpo", "beta": 0.1, "max_tokens_per_batch": 300},  # with KL, both processes have rows
}


class UnevenEnv(toys.CounterEnv):
    """Odd tasks, which all go to the second process, are never won, and lose some rollouts to failures."""

    has_bug = False

    def setup(self, task):
        if self.has_bug:
            raise KeyError("the test's own bug")
        if task.id in "57":  # so in the second step, that process has no rollout at all
            raise SandboxError("the test's own failure")
        super().setup(task)

    def grade(self, task, answer):
        if int(task.id) % 2 and answer.startswith("a"):
            raise SandboxError("the test's own failure")
        return int(task.id) % 2 == 0 and super().grade(task, answer)


def make_trainer(folder, name, model):
    options = {"max_steps": 2, "prompts_per_step": 4, "num_generations": 17, "shuffle_dataset": False, "optim": "sgd"}
    tasks = (
        {"env": None, "trainer": programs.arguments(programs.forgetful)} if name == "program" else {"env": UnevenEnv(8)}
    )
    return toys.make_trainer(folder, model, max_grad_norm=0.0, **tasks | options | SETTINGS[name])


def _saved(folder):
    return load_trees(folder) if folder.is_dir() else []


def finish(trainer, resume=False):
    gradients = toys.train_for_gradients(trainer, resume)
    trees = Path(trainer.args.output_dir, "trees")
    if trainer.accelerator.is_main_process:
        result = {"gradients": gradients, "log": trainer.state.log_history[0], "world": trainer.args.world_size}
        result["trees"] = sorted((t.seed, len(t.leaves), t.rescue_chance or 0) for t in _saved(trees))
        result["sharded"] = hasattr(next(trainer.model.parameters()), "full_tensor")
        torch.save(result, Path(trainer.args.output_dir, "result.pt"))


def sharded(folder, name, model, trees):
    """FSDP on the trees that this process grew before. Accelerate shards only on GPUs, so it is told to here."""
    trainer = make_trainer(folder, name, model)
    plugin = FullyShardedDataParallelPlugin(fsdp_version=2, auto_wrap_policy="transformer_based_wrap")
    vars(trainer.accelerator.state).update(distributed_type=DistributedType.FSDP, fsdp_plugin=plugin)
    trainer.is_fsdp_enabled = True
    rank = trainer.args.process_index
    trainer.roll_out = lambda step: [rows_of(load_trees(trees / f"step-{step:06}-{rank:03}.jsonl"))]
    return trainer


def stopped(runs, model):
    """Only the second process meets a bug, or gets a signal. Both stop, and the run is saved."""
    is_second = torch.distributed.get_rank() == 1
    trainer = make_trainer(runs / "bug", "dapo", model)
    trainer.add_callback(At("on_step_end", 1, lambda: setattr(UnevenEnv, "has_bug", is_second)))
    with pytest.raises(KeyError if is_second else OtherProcessError, match=r"saved in .*checkpoint-1"):
        trainer.train()
    UnevenEnv.has_bug = False
    finish(make_trainer(runs / "bug", "dapo", model), resume=True)

    trainer = sharded(runs / "signal", "grpo", model, runs / "grpo" / "trees")
    trainer.add_callback(At("on_step_end", 1, lambda: is_second and signal.raise_signal(signal.SIGTERM)))
    with pytest.raises(SystemExit, match=r"saved in .*checkpoint-1"):
        trainer.train()


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    runs, model = Path(sys.argv[1]), sys.argv[2]
    for name in SETTINGS:
        finish(make_trainer(runs / name, name, model))
    finish(sharded(runs / "fsdp", "grpo", model, runs / "grpo" / "trees"))
    stopped(runs, model)
    torch.distributed.barrier()  # or gloo's threads may abort a process as it exits
    torch.distributed.destroy_process_group()
