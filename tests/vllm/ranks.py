"""Run by `test_training.py` on two processes: FSDP with vLLM in each mode, and three trees a step."""

import json
import sys
from pathlib import Path

import torch
from accelerate import FullyShardedDataParallelPlugin
from accelerate.utils import DistributedType

from tests.vllm import on_cpu, tiny


def train(folder, model, url):
    evaluation = {"eval_env": "Toy/Counter-v0"}
    trainer = tiny.make_trainer(folder, model, url, evaluation, max_steps=2, prompts_per_step=3, num_generations_eval=1)
    state = vars(trainer.accelerator.state)
    before = dict(state)
    # Accelerate shards only on GPUs, so it is told to here.
    plugin = FullyShardedDataParallelPlugin(fsdp_version=2, auto_wrap_policy="transformer_based_wrap")
    state.update(distributed_type=DistributedType.FSDP, fsdp_plugin=plugin)
    trainer.is_fsdp_enabled = True
    trainer.evaluate()  # the model is not sharded yet
    trainer.train()
    state.update(before, fsdp_plugin=None)
    if trainer.accelerator.is_main_process:
        sharded = hasattr(next(trainer.model.parameters()), "full_tensor")
        result = {"world": trainer.args.world_size, "sharded": sharded, "log": trainer.state.log_history}
        (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    on_cpu.send_weights_by_file()
    runs, model, server = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
    train(runs / "server", model, server)
    train(runs / "colocate", model, None)
