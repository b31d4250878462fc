import itertools
import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from infotree.errors import ServerLostError
from infotree.search.records import metrics_file
from infotree.train.trl_seams import vllm as seam
from tests.train import toys
from tests.train.server.stand_in import make_trainer
from tests.vllm import tiny


def strike(server, generation, path, place, action):
    """Act before the `place`-th request to `path` after the weights of this generation were labelled."""
    labels, seen = itertools.count(-1), []  # the trainer labels the server as it connects, too

    def before(asked, body):
        nonlocal present
        present = next(labels) if asked == "/update_weight_version" else present
        if present == generation and asked == path:
            seen.append(body)
            if len(seen) == place:
                action()

    present, server.before = None, before


def outage(server, looks=3):
    """It dies, and is back after the trainer has looked for it a few times."""

    def before(path, _):
        if path == "/health" and next(count) == looks:
            server.restart()

    count, server.is_dead, server.before = itertools.count(), True, before


def losses(run):
    return sum(value for line in metrics_file.read(run) for name, value in line.items() if "failures/server" in name)


@pytest.mark.parametrize(
    ("path", "place", "is_quick"),
    [
        ("/v1/completions", 5, True),
        ("/v1/completions", 5, False),
        ("/v1/completions", 1, False),  # the policy's check of the server
        ("/update_weights", 1, False),
        ("/update_weights", 1, True),
        ("/reset_prefix_cache", 1, True),  # just after the weights have arrived
    ],
)
@pytest.mark.slow_after_first
def test_a_run_with_a_restart_ends_as_an_unbroken_one(server, model, tmp_path, path, place, is_quick):
    whole = make_trainer(tmp_path / "whole", model, server.url, max_steps=2, save_strategy="no")
    whole.train()
    strike(server, 1, path, place, server.restart if is_quick else lambda: outage(server))
    broken = make_trainer(tmp_path, model, server.url, max_steps=2)
    broken.train()
    assert (losses(tmp_path / "whole"), losses(tmp_path)) == (0, 1)
    assert tiny.versions(tmp_path, model, range(2)) == [0, 1]
    assert torch.equal(toys.weights(broken.model), toys.weights(whole.model))


@pytest.mark.slow
@pytest.mark.parametrize(("path", "place"), [("/v1/completions", 5), ("/update_weights", 1)])
def test_a_generation_that_was_lost_during_an_update_is_grown_from_the_new_weights(
    server, model, tmp_path, path, place
):
    strike(server, 2, path, place, lambda: outage(server))
    make_trainer(tmp_path, model, server.url, async_steps=1, max_steps=4).train()
    assert tiny.versions(tmp_path, model, range(4)) == [0, 0, 2, 2]


@pytest.mark.slow
def test_an_evaluation_is_played_again_too(server, model, tmp_path):
    strike(server, 1, "/v1/completions", 5, server.restart)
    options = {"max_steps": 1, "eval_strategy": "steps", "eval_steps": 1, "num_generations_eval": 1}
    make_trainer(tmp_path, model, server.url, trainer={"eval_env": "Toy/Counter-v0"}, **options).train()
    assert (tiny.versions(tmp_path, model, [1], "eval"), losses(tmp_path)) == ([1], 1)


@pytest.mark.parametrize("way", ["away", "away during an update", "back without development mode", "dies every time"])
@pytest.mark.slow_after_first
def test_a_server_that_stays_away_leaves_a_checkpoint_to_resume(server, model, tmp_path, way):
    def fail():
        server.restart()
        server.is_dead = way.startswith("away")
        server.absent = {"/weight_info", "/update_weight_version"} if "development" in way else set()
        if way == "dies every time":
            server.before = lambda path, _: path == "/v1/completions" and server.restart()

    strike(server, 1, "/v1/completions", 5, fail)
    options = {"max_steps": 2, "save_strategy": "no", "vllm_server_timeout": 0.05, "async_steps": int("update" in way)}
    cause = "vllm_server_timeout" if way.startswith("away") else "lost 5 times"
    with pytest.raises(ServerLostError, match=f"(?s){cause}.*saved in {tmp_path}/checkpoint-1.*resume_from_checkpoint"):
        make_trainer(tmp_path, model, server.url, **options).train()
    assert not tiny.trees_of(tmp_path / "trees", 1)
    server.before, server.absent = lambda *_: None, set()
    server.restart()
    make_trainer(tmp_path, model, server.url, **options).train(True)
    assert tiny.versions(tmp_path, model, range(2)) == [0, 1]


@pytest.mark.slow
def test_a_server_without_labels_is_named_and_still_waited_for(server, model, tmp_path, caplog):
    server.absent, sent = {"/weight_info", "/update_weight_version"}, itertools.count(1)
    server.before = lambda path, _: path == "/reset_prefix_cache" and next(sent) == 2 and outage(server)
    make_trainer(tmp_path, model, server.url, max_steps=2).train()
    assert "too old to label its weights" in caplog.text
    assert tiny.versions(tmp_path, model, range(2)) == [0, 1]


def test_a_broadcast_to_a_dead_server_is_aborted(monkeypatch):
    """The communicator is a stand-in, as NCCL needs CUDA."""
    monkeypatch.setattr(seam, "_WATCH", 0.01)
    aborted = threading.Event()
    communicator = SimpleNamespace(disabled=False, comm=0, nccl=SimpleNamespace(ncclCommAbort=lambda _: aborted.set()))
    client, looks = SimpleNamespace(communicator=communicator, base_url="there"), iter([False, False, True])
    with pytest.raises(ServerLostError, match="while it took the weights"), seam._aborting(client, lambda: next(looks)):
        assert aborted.wait(60)
    assert communicator.disabled


@pytest.mark.slow
def test_two_processes_with_a_pooled_budget_and_a_sharded_model_stay_in_step(model, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} -m tests.train.server.ranks"
    command = [sys.executable, "-m", "torch.distributed.run", *flags.split(), tmp_path, model]
    root, variables = Path(__file__).parents[3], os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, cwd=root, env=variables, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr[-8000:]
    assert tiny.versions(tmp_path / "pooled", model, range(4)) == [0, 1, 1, 2]
    assert losses(tmp_path / "pooled") == 1
    assert len(list(tmp_path.glob("pooled/trees/*-001.jsonl"))) == 4
    assert "checkpoint-1" in json.loads((tmp_path / "away.json").read_text())
    assert (tmp_path / "away/checkpoint-1/infotree_state.json").is_file()
    sharded = list(metrics_file.read(tmp_path / "sharded"))
    assert [line["failures/server"] for line in sharded] == [0, 1]
    assert all(line["sampler/gap_max"] < 1e-3 for line in sharded)
