import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from accelerate.commands.config.config_args import load_config_from_file

from infotree.search import load_trees
from tests.train import ranks, toys

ROOT = Path(__file__).parents[2]


def launch_two_machines(folder, model):
    """Two launchers that meet on loopback, each with one process."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    flags = "-m accelerate.commands.launch --multi_gpu --num_processes 2 --num_machines 2 --mixed_precision no"
    flags += f" --dynamo_backend no --same_network --main_process_ip 127.0.0.1 --main_process_port {port}"
    with (folder.parent / "log").open("w+") as log:
        launchers = [
            subprocess.Popen(
                [sys.executable, *flags.split(), "--machine_rank", rank, "-m", "tests.train.ranks", folder, model],
                cwd=ROOT,
                env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
                stdout=log,
                stderr=log,
            )
            for rank in "01"
        ]
        try:
            codes = [launcher.wait(280) for launcher in launchers]
        finally:
            for launcher in launchers:
                launcher.terminate()
    assert codes == [0, 0], (folder.parent / "log").read_text()[-8000:]


@pytest.mark.slow
def test_two_machines_with_uneven_trees_give_one_processs_gradients(tmp_path):
    model = toys.save_model(tmp_path / "model")
    launch_two_machines(tmp_path / "two", model)
    for name in ranks.SETTINGS:
        ranks.finish(ranks.make_trainer(tmp_path / "one" / name, name, model))
        one, two = (torch.load(tmp_path / run / name / "result.pt") for run in ("one", "two"))
        assert (one["world"], two["world"]) == (1, 2)
        assert one["gradients"][0].norm() > 1e-3
        torch.testing.assert_close(two["gradients"], one["gradients"], atol=1e-6, rtol=1e-4)
        torch.testing.assert_close(two["trees"], one["trees"], atol=1e-5, rtol=0)
        assert any(chance for *_, chance in one["trees"]) == (name == "pooled")
        for figure in ("loss", "reward", "tree/mixed_ratio", "tokens/sampled", "failures/dropped"):
            assert two["log"][figure] == pytest.approx(one["log"][figure], abs=1e-5)

    first, second = (list(load_trees(path)) for path in sorted(tmp_path.glob("two/dapo/trees/step-000000-*")))
    assert sum(len(tree.leaves) for tree in first) == 34 > sum(len(tree.leaves) for tree in second)
    assert not any(tree.is_mixed for tree in second)

    unbroken, resumed = (torch.load(tmp_path / "two" / name / "result.pt") for name in ("dapo", "bug"))
    assert torch.equal(*resumed["gradients"], unbroken["gradients"][1])
    assert (tmp_path / "two/signal/checkpoint-1/infotree_state.json").is_file()

    fsdp = torch.load(tmp_path / "two" / "fsdp" / "result.pt")
    assert fsdp["sharded"]
    torch.testing.assert_close(fsdp["gradients"], one["gradients"], atol=1e-6, rtol=1e-4)


def test_fsdp_without_vllm_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_FSDP", "true")
    with pytest.raises(ValueError, match="FSDP needs use_vllm"):
        toys.make_trainer(tmp_path, "absent")


@pytest.mark.parametrize(("name", "processes"), [("one-gpu", 1), ("one-node", 8), ("two-nodes", 14)])
def test_accelerate_reads_the_shipped_configs(name, processes):
    path = ROOT / "configs" / "accelerate" / f"{name}.yaml"
    assert load_config_from_file(str(path)).num_processes == processes
    assert yaml.safe_load(path.read_text()).get("fsdp_config", {"fsdp_version": 2})["fsdp_version"] == 2
