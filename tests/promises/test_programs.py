"""A program that was written against a release keeps working."""

import pickle
import runpy
import subprocess
import sys
from importlib import import_module

import gymnasium
import pytest

from infotree import moved
from infotree.envs.making import ready
from infotree.train import script
from tests.manual import ROOT
from tests.promises import surface
from tests.promises.history import RELEASES, git
from tests.train.drop_in import scripts
from tests.train.test_own_envs import JOBS


def test_nothing_that_was_released_is_gone():
    assert surface.broken(surface.RELEASED.read_text().splitlines(), set(surface.facts())) == []


def test_a_lost_name_and_a_new_need_are_noticed():
    released = ["name a", "name b", "needs f x", "needs g x y"]
    assert surface.broken(released, {"name a", "needs f x y", "needs g x"}) == ["name b", "needs f x"]


def test_the_list_only_grows():
    changes = git("log", "--patch", "--format=", "--", str(surface.RELEASED)).splitlines()
    ever = {line[1:] for line in changes if line.startswith("+") and not line.startswith("+++")}
    assert ever <= set(surface.RELEASED.read_text().splitlines())


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_module_can_be_imported(release):
    files = [name for name in git("ls-tree", "-r", "--name-only", release, "infotree").split() if name.endswith(".py")]
    in_sandboxes = ("/guest/", "/harness.py")
    for name in (name for name in files if not any(part in name for part in in_sandboxes)):
        path = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        assert import_module(path).__name__ == (moved.new_path(path) or path)


@pytest.mark.parametrize(("old", "new"), moved.MOVED.items())
def test_an_old_path_gives_the_same_objects(old, new):
    before, now = import_module(f"infotree.{old}"), import_module(f"infotree.{new}")
    names = [name for name in vars(now) if not name.startswith("_")]
    assert all(getattr(before, name) is getattr(now, name) for name in names)


def test_old_paths_work_in_a_new_process_and_in_pickles():
    code = """
import infotree, infotree.search, sys
from infotree.envs.agentbench.env import AgentBenchOSEnv as old
from infotree.envs.benchmarks.agentbench import AgentBenchOSEnv as new
from infotree.search.records import load_trees
assert old is new and load_trees is infotree.search.load_trees
assert infotree.envs.data.read_tables and infotree.search.measures.coverage and "torch" not in sys.modules
assert not hasattr(infotree.search.records, "nothing") and not hasattr(infotree.envs, "nothing")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert pickle.loads(b"cinfotree.search.strategy\nStrategy\n.") is import_module("infotree.search").Strategy


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["custom_agent", "custom_env", "forking"])
def test_the_released_examples_run(release, name, tmp_path, capsys, monkeypatch):
    """The tests of GAIA play the fourth against a server."""
    monkeypatch.delitem(gymnasium.registry, "Counter-v0", raising=False)
    (path := tmp_path / f"{name}.py").write_text(git("show", f"{release}:examples/{name}.py"))
    runpy.run_path(path, run_name="__main__")
    assert capsys.readouterr().out


def released_env(path, name):
    """Return an environment of the second release's examples, which is the first to have such files."""
    names = {"__name__": "released"}
    exec(compile(git("show", f"{RELEASES[1]}:examples/{path}.py"), path, "exec"), names)
    return ready(names[name])


@pytest.mark.parametrize("job", JOBS)
def test_the_released_environments_pay_as_they_did(job):
    name, turns, rewards = JOBS[job]
    with released_env(f"own_env/{job}", name) as env:
        env.reset(seed=0, options={"index": 0})
        assert [env.step(turn)[1] for turn in turns] == pytest.approx(rewards)


def test_the_released_lake_and_dots_can_be_played():
    with released_env("lake", "lake") as lake, released_env("count_dots", "DotsEnv") as dots:
        assert "Goal:" in lake.reset(seed=0)[0]
        assert lake.step("down")[0]
        assert len(dots.reset(seed=0)[1]["images"]) == 1
        assert dots.step("I cannot tell.")[0].startswith("Count them again")


@pytest.mark.slow
def test_the_released_trl_script_trains(tmp_path, monkeypatch):
    (path := tmp_path / "released.py").write_text(git("show", f"{RELEASES[1]}:examples/trl_script.py"))
    for part in scripts.model_and_tokenizer():
        part.save_pretrained(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [path.name, "model"])
    assert runpy.run_path(path)["trainer"].state.global_step == 2


@pytest.mark.parametrize(
    ("release", "name", "env_name", "leaves"),
    [
        *((release, "math", "InfoTree/Math-v0", 16) for release in RELEASES),
        (RELEASES[1], "laptop", "examples/lake.py:lake", 8),
    ],
)
def test_the_released_config_is_read(release, name, env_name, leaves, tmp_path):
    (path := tmp_path / "config.yaml").write_text(git("show", f"{release}:configs/{name}.yaml"))
    env, args, _ = script.parse(["--config", str(path), "--use_cpu"])
    assert (env.env, args.build_strategy().leaves) == (env_name, leaves)


@pytest.mark.parametrize(("version", "release"), list(enumerate(RELEASES, start=1)))
def test_the_fixtures_of_a_released_format_are_as_released(version, release):
    folder = ROOT / "tests" / "formats" / f"version-{version}"
    assert git("ls-tree", release, str(folder))
    assert git("diff", "--name-only", release, "--", str(folder)) == ""
