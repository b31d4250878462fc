import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from infotree.search import load_trees
from tests.train import ranks


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_two_processes_with_uneven_trees_give_one_processs_gradients(tmp_path):
    launch = "-m accelerate.commands.launch --multi_gpu --num_processes 2 --num_machines 1 --mixed_precision no"
    launch += f" --dynamo_backend no --main_process_ip 127.0.0.1 --main_process_port {free_port()} -m tests.train.ranks"
    done = subprocess.run(
        [sys.executable, *launch.split(), tmp_path / "two", "dapo", "grpo"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-4000:]

    for loss_type in ("dapo", "grpo"):
        ranks.run(tmp_path / "one" / loss_type, loss_type)
        one, two = (torch.load(tmp_path / run / loss_type / "result.pt") for run in ("one", "two"))
        assert (one["world"], two["world"]) == (1, 2)
        assert one["gradients"][0].norm() > 1e-3
        torch.testing.assert_close(two["gradients"], one["gradients"], atol=1e-6, rtol=1e-4)
        for name in ("loss", "reward", "tree/mixed_ratio", "tokens/sampled", "failures/dropped"):
            assert two["log"][name] == pytest.approx(one["log"][name], abs=1e-5)

    first, second = (list(load_trees(path)) for path in sorted(tmp_path.glob("two/dapo/trees/step-000000-*")))
    assert sum(len(tree.leaves) for tree in first) == 34 > sum(len(tree.leaves) for tree in second)
    assert not any(tree.is_mixed for tree in second)
