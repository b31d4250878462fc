"""Run by `test_processes.py`, under a launcher or alone: trains on uneven trees and saves each step's gradient."""

import sys
from pathlib import Path

import torch

from infotree.errors import SandboxError
from tests.train import toys


class UnevenEnv(toys.CounterEnv):
    """Odd tasks, which all go to the second process, are never won, and lose some rollouts to failures."""

    def setup(self, task):
        if task.id in "57":  # so in the second step, that process has no rollout at all
            raise SandboxError("the test's own failure")
        super().setup(task)

    def grade(self, task, answer):
        if int(task.id) % 2 and answer.startswith("a"):
            raise SandboxError("the test's own failure")
        return int(task.id) % 2 == 0 and super().grade(task, answer)


def run(folder, loss_type):
    options = {"max_steps": 2, "prompts_per_step": 4, "num_generations": 17, "shuffle_dataset": False, "optim": "sgd"}
    trainer = toys.make_trainer(folder, env=UnevenEnv(8), loss_type=loss_type, max_grad_norm=0.0, **options)
    gradients = toys.train_for_gradients(trainer)
    if trainer.accelerator.is_main_process:
        result = {"gradients": gradients, "log": trainer.state.log_history[0], "world": trainer.args.world_size}
        torch.save(result, Path(folder, "result.pt"))


if __name__ == "__main__":
    for name in sys.argv[2:]:
        run(Path(sys.argv[1], name), name)
