import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from infotree.executors import bubblewrap
from infotree.search import load_trees
from infotree.search.records import metrics_file
from infotree.train.outputs import checkpoints
from tests.train import interrupted


@pytest.mark.slow
def test_a_run_that_is_killed_or_fills_its_disk_ends_as_an_unbroken_one(tmp_path):
    small_disk = [bubblewrap._find(), "--dev-bind", "/", "/", "--size", str(4 << 20), "--tmpfs", tmp_path / "small"]
    command = [*small_disk, sys.executable, "-m", "tests.train.interrupted", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    result = json.loads((tmp_path / "result.json").read_text())
    killed, filled = result["killed"], result["filled"]

    assert [result["unbroken"], *killed["statuses"][-2:]] == [0, 0, 0], done.stderr[-3000:]
    assert killed["statuses"].count(-signal.SIGKILL) > 15
    assert killed["checkpoints"] == sorted(killed["checkpoints"])
    assert killed["checkpoints"][0] == 1

    assert filled["statuses"] == [interrupted.DISK_FULL] * 3 + [0], done.stderr[-3000:]
    assert filled["checkpoints"] == [["checkpoint-2"]] * 3
    messages = [line for line in done.stdout.splitlines() if "The disk is full" in line]
    assert ["step-000002" in each for each in messages] == [True, False, False]
    assert ["checkpoint-3" in each for each in messages] == [False, True, True]

    def kept(run):
        rewards = [(line["step"], line.get("reward"), line.get("eval_reward")) for line in metrics_file.read(run)]
        trees = [list(load_trees(run / part)) for part in ("trees", "eval")]
        return (run / "model.safetensors").read_bytes(), trees, rewards, [p.name for p in run.glob("*checkpoint-*")]

    assert [tree.step for tree in load_trees(tmp_path / "unbroken" / "trees")] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert kept(tmp_path / "killed") == kept(tmp_path / "unbroken") == kept(tmp_path / "filled")


def save(run, *steps):
    for step in steps:
        checkpoints.begin(run / f"checkpoint-{step}")
        checkpoints.finish(run / f"checkpoint-{step}", {}, None)


def test_the_newest_whole_checkpoint_is_resumed_and_a_cut_one_is_refused(tmp_path):
    assert checkpoints.to_resume(tmp_path, "True") is None
    save(tmp_path, 1, 9, 2)  # the run went back to its first checkpoint
    checkpoints.begin(tmp_path / "checkpoint-3")
    assert checkpoints.to_resume(tmp_path, "true") == str(tmp_path / "checkpoint-2")
    with pytest.raises(ValueError, match=r"checkpoint-3 .* cut off"):
        checkpoints.to_resume(tmp_path, tmp_path / "checkpoint-3")


@pytest.mark.parametrize(("limit", "best", "kept"), [(None, None, "1234"), (2, None, "34"), (2, 1, "14"), (1, 2, "24")])
def test_the_limit_keeps_the_newest_and_the_best(tmp_path, limit, best, kept):
    save(tmp_path, 1, 2, 3, 4)
    checkpoints.keep_newest(tmp_path, limit, best and f"elsewhere/checkpoint-{best}")
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"checkpoint-{step}" for step in kept]
