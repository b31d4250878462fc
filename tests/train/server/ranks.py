"""Run by `test_losing_the_server.py` on two processes. The first holds the server."""

import itertools
import json
import sys
from pathlib import Path

import pytest
import torch
from accelerate import FullyShardedDataParallelPlugin
from accelerate.utils import DistributedType
from transformers import TrainerCallback

from infotree.errors import ServerLostError
from tests.train.server import stand_in
from tests.train.server.test_losing_the_server import outage, strike


class StopEarly(TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = state.global_step == 4


def main(runs, model, server):
    urls = [server.url]
    torch.distributed.broadcast_object_list(urls)
    is_second = torch.distributed.get_rank() == 1

    def make(name, trainer=None, **options):
        return stand_in.make_trainer(runs / name, model, urls[0], trainer=trainer, prompts_per_step=3, **options)

    options = {"async_steps": 1, "strategy": "infotree-pooled", "num_generations": 6, "resample": 1, "max_steps": 9}
    with stand_in.serving(model) as dead:
        pooled = make("pooled", {"callbacks": [StopEarly()]}, **options)
        dead.is_dead, made, make_policy = True, itertools.count(), pooled._sampler._server.policy

        def policy(step):
            """Only the second process loses the server, once, while the first goes on to share the budget."""
            policy = make_policy(step)
            if is_second and next(made) == 1:
                policy.base_url = dead.url
            return policy

        pooled._sampler._server.policy = policy
        pooled.train()

    strike(server, 1, "/v1/completions", 7, lambda: setattr(server, "is_dead", True))
    with pytest.raises(ServerLostError) as raised:
        make("away", vllm_server_timeout=0.1, save_strategy="no").train()
    if is_second:
        (runs / "away.json").write_text(json.dumps(raised.value.__notes__[0]))

    server.restart()
    strike(server, 1, "/start_weight_update", 1, lambda: outage(server))
    torch.distributed.barrier()
    trainer = make("sharded", max_steps=2, save_strategy="no")
    plugin = FullyShardedDataParallelPlugin(fsdp_version=2, auto_wrap_policy="transformer_based_wrap")
    vars(trainer.accelerator.state).update(distributed_type=DistributedType.FSDP, fsdp_plugin=plugin)
    trainer.is_fsdp_enabled = True  # accelerate shards only on GPUs, unless it is told to
    trainer.train()
    assert hasattr(next(trainer.model.parameters()), "full_tensor")
    torch.distributed.barrier()


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    with stand_in.without_vllm(), stand_in.serving(sys.argv[2]) as server:
        main(Path(sys.argv[1]), sys.argv[2], server)
