"""Placement, lost nodes and leftovers on the cluster of `namespace.py`. `test_cluster.py` runs these."""

import gc
import itertools
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest
import ray

from infotree import tool
from infotree.cli import main
from infotree.envs.tools import PythonTool
from infotree.errors import SandboxError, SandboxLostError
from infotree.executors import DockerExecutor, Limits, LocalExecutor, RayExecutor, UnsafeExecutor, get_executor, owners
from infotree.executors.base import Exit, Machine
from infotree.executors.docker.engine import OWNER_LABEL, Engine
from infotree.executors.ray import cluster
from infotree.search import load_trees
from tests import manual
from tests.executors.calls import bash, fork, python
from tests.executors.ray import namespace
from tests.train import toys

assert namespace.is_inside()
LIGHT = LocalExecutor(preload=())
spare_names = (f"spare{n}" for n in itertools.count())


def node_of(sandbox):
    return next(node["NodeName"] for node in ray.nodes() if node["NodeID"] == sandbox._tree.node.id)


def processes(*words):
    """Those of every node whose command has one of these words."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            found += [process] * any(word in " ".join(process.cmdline()) for word in words)
    return found


def leftovers():
    return processes("guest.server", "ray::Service", "janitor")


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def kill_node(name):
    os.kill(namespace.pid_of(name), signal.SIGKILL)


@pytest.fixture(scope="module", autouse=True)
def nothing_is_left():
    yield
    eventually(lambda: not leftovers())


@pytest.fixture
def executor():
    with RayExecutor(worker=LIGHT) as executor:
        yield executor


@pytest.fixture
def add_node():
    def add(*flags):
        namespace.start_node(name := next(spare_names), *flags)
        added.append(name)
        time.sleep(1)  # for which the list of nodes is kept
        return name

    added = []
    yield add
    for name in added:
        with suppress(ProcessLookupError):
            kill_node(name)
    eventually(lambda: sum(node["Alive"] for node in ray.nodes()) == 3)


class TestWithSharedActors:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def actors(cls):
        handler = signal.getsignal(signal.SIGTERM)
        with RayExecutor(namespace.ADDRESS, worker=LIGHT) as executor:
            executor.check()
            assert signal.getsignal(signal.SIGTERM) is handler
            yield

    def test_trees_are_spread_and_forks_stay_with_their_source(self, executor):
        with RayExecutor(worker=UnsafeExecutor(preload=())) as other:  # whose sandboxes can see where they are
            roots = [other.start() for _ in range(4)]
            folders = [bash(root, "pwd -P") for root in roots]
            assert Counter(folder.split("/")[3] for folder in folders) == {"a": 2, "b": 2}
            for root, folder in zip(roots, folders, strict=True):
                assert bash(fork(root), "pwd -P").split("/")[3] == folder.split("/")[3] == node_of(root)
            for root in [root for root in roots if node_of(root) == "a"]:
                root.close()
            assert [node_of(each) for each in (executor.start(), executor.start())] == ["a", "a"]
            assert len(processes("ray::Service")) == 2
        assert not [path for name in "ab" for path in namespace.folder_of(name).glob("infotree-*")]

    def test_a_forgotten_sandbox_or_executor_is_freed(self):
        before = set(processes("guest.server"))
        executor = RayExecutor(worker=LIGHT)
        executor.check()
        idle = set(processes("guest.server"))
        sandbox = executor.start()
        python(sandbox, "x = 1")
        assert set(processes("guest.server")) - idle
        del sandbox
        eventually(lambda: set(processes("guest.server")) <= idle)
        del executor
        gc.collect()
        eventually(lambda: set(processes("guest.server")) <= before)

    def test_a_node_that_cannot_start_sandboxes_is_named_and_passed_over(self, caplog):
        class Picky(LocalExecutor):
            def _connect(self):
                if os.environ["TMPDIR"].endswith("/a"):
                    raise KeyError("no sandboxes here")
                return super()._connect()

        with RayExecutor(worker=Picky(preload=())) as executor:
            assert [node_of(each) for each in [executor.start() for _ in range(3)]] == ["b"] * 3
            executor.check()
        assert caplog.text.count("no sandboxes here") == 1
        with pytest.raises(SandboxError, match=r"any of 2 node.*cannot preload nonesuch"):
            RayExecutor(worker=LocalExecutor(preload=["nonesuch"])).check()
        with pytest.raises(SandboxError, match="no whole machines"), RayExecutor(worker="local") as executor:
            executor.start_machine()

    def test_auto_means_the_same_on_every_node(self, caplog):
        class Picky(LocalExecutor):
            def check(self):
                if os.environ["TMPDIR"].endswith("/a"):
                    raise SandboxError("no namespaces")

        auto = type(get_executor("auto"))(Picky(preload=()), UnsafeExecutor(preload=()))
        with RayExecutor(worker=auto) as executor:
            assert len({node_of(each) for each in [executor.start() for _ in range(3)]}) == 1
        assert "and another node uses" in caplog.text

    def test_another_cluster_and_a_forked_process_are_refused(self, executor):
        with pytest.raises(SandboxError, match="is connected to Ray at"):
            RayExecutor("127.0.0.1:6380").start()
        sandbox = executor.start()

        def child():
            with pytest.raises(SandboxError, match="forked"):
                executor.start()
            sandbox.close()
            executor.close()

        (process := multiprocessing.get_context("fork").Process(target=child)).start()
        process.join()
        assert (process.exitcode, python(sandbox, "1")) == (0, "1")

    def test_the_guide_runs(self):
        manual.run("sandboxes.md#ray", {'"10.0.0.1:6379"': repr(namespace.ADDRESS)})["executor"].close()

    def test_doctor_tries_the_named_cluster(self, capsys, monkeypatch, tmp_path):
        monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
        monkeypatch.delenv("E2B_API_KEY", raising=False)
        main(["doctor"])
        assert "ray works" in " ".join(capsys.readouterr().out.split())

    def test_a_stuck_actor_is_lost_but_a_long_call_is_not(self, executor, monkeypatch):
        monkeypatch.setattr(cluster, "PATIENCE", 2)
        sandbox = executor.start()
        assert bash(sandbox, "sleep 3.5; echo done") == "done"
        [actor] = [p for p in processes("ray::Service") if namespace.pid_of(node_of(sandbox)) in pids_above(p)]
        actor.suspend()
        with pytest.raises(SandboxLostError, match="has not answered"):
            python(sandbox, "1")
        eventually(lambda: actor not in processes("ray::Service"))
        assert python(executor.start(), "1") == "1"
        cluster.connect(None).lost_at.clear()  # or later tests would avoid that node


def pids_above(process):
    return [parent.pid for parent in process.parents()]


def test_a_gpu_node_is_used_only_if_allowed_and_a_late_one_is_found(executor, add_node):
    first = [executor.start(), executor.start()]
    late = add_node("--num-gpus=1")
    with RayExecutor(worker=LIGHT, gpu_nodes=False) as other:
        assert {node_of(each) for each in [other.start() for _ in range(4)]} == {"a", "b"}
    sandbox = executor.start()
    assert node_of(sandbox) == late

    snapshot = sandbox.snapshot()
    threading.Timer(0.5, kill_node, [late]).start()
    for use in (lambda: sandbox.run("bash", "sleep 600", 600), snapshot.fork, lambda: sandbox.read_file("a")):
        with pytest.raises(SandboxLostError, match=r"Ray node .* is lost"):
            use()
    assert [python(each, "1") for each in (*first, executor.start(), executor.start())] == ["1"] * 4


@pytest.mark.docker
def test_docker_runs_trees_and_whole_machines_with_an_image():
    image = Engine().image("machine")
    with RayExecutor(worker=DockerExecutor(preload=(), limits=Limits(output=100))) as executor:
        sandbox = executor.start()
        python(sandbox, "x = 1")
        assert (python(fork(sandbox), "x"), bash(sandbox, "ls /.dockerenv")) == ("1", "/.dockerenv")
        machine = get_executor(executor, image, machine=True).start_machine()
        bash(machine, "x=1; echo 2 > /etc/mark")
        branch = fork(machine)
        assert isinstance(branch, Machine)
        assert bash(branch, "echo $x") == "1"
        assert branch.execute(["cat", "/etc/mark"], 60) == Exit(0, "2\n", "")
        assert "cut" in bash(branch, "seq 1000")
    with pytest.raises(SandboxError, match="closed"):
        bash(machine, "true")


OWNER = """
import sys
from infotree.executors import *
from infotree.executors.docker.engine import Engine
sandboxes = [RayExecutor(worker=kind(preload=())).start() for kind in (LocalExecutor, LandlockExecutor)]
if sys.argv[1] == "docker":
    sandboxes.append(get_executor("ray", Engine().image("machine")).start_machine())
for sandbox in sandboxes:
    sandbox.run("bash", "echo 1 > file", 60)
snapshots = [sandbox.snapshot() for sandbox in sandboxes]
print(flush=True)
sandboxes[0].run("bash", "setsid sleep 601 & sleep 601", 600)
"""


@pytest.mark.parametrize("kind", ["local", pytest.param("docker", marks=pytest.mark.docker)])
def test_a_killed_trainer_leaves_nothing_on_the_nodes(kind):
    def folders():
        return [path for name in "ab" for path in namespace.folder_of(name).glob("infotree-*")]

    def on_engine():
        """The nodes' containers and images, whose owners are in the nodes' pid namespaces."""
        listed = [each(all=True, filters={"label": OWNER_LABEL}) for each in (api.containers, api.images)]
        return [[item for item in items if item["Labels"][OWNER_LABEL].startswith(scopes)] for items in listed]

    with subprocess.Popen([sys.executable, "-c", OWNER, kind], stdout=subprocess.PIPE) as owner:
        try:
            assert owner.stdout.readline()
            eventually(lambda: processes("sleep 601") != [psutil.Process(owner.pid)])
            assert folders()
            if kind == "docker":
                api, scopes = Engine().api, tuple(map(owner_scope, "ab"))
                assert all(on_engine())
        finally:
            owner.kill()
    eventually(lambda: not (leftovers() or processes("sleep 601") or folders()))
    assert kind != "docker" or on_engine() == [[], []]


def owner_scope(name):
    """The start of the owner's name of every process of this node."""
    [init] = psutil.Process(namespace.pid_of(name)).children()
    code = f"import runpy; print(runpy.run_path({owners.__file__!r})['current']())"
    command = ["nsenter", f"--target={init.pid}", "--pid", "--mount", sys.executable, "-c", code]
    return subprocess.check_output(command, text=True).partition(".")[0]


class SandboxCounterEnv(PythonTool, toys.CounterEnv):
    """The count is kept in the sandbox alone, from the set-up on. It takes a failed call at its word."""

    doomed = None  # the node to kill in the middle of its next call

    def setup(self, task):
        self.python("import time; count = 0")

    @tool
    def add(self, n: int) -> str:
        """Add to the counter.

        Args:
            n: How much to add.
        """
        if node_of(self.sandbox) == (doomed := SandboxCounterEnv.doomed):
            SandboxCounterEnv.doomed = None
            threading.Timer(0.2, kill_node, [doomed]).start()
            return self.python("time.sleep(5)")
        return self.python(f"count += {n}; count % 4")

    def grade(self, task, answer):
        return self.python(f"(count + {answer.count('a')}) % 2") == "0"


def test_training_goes_on_when_a_node_is_killed(executor, add_node, tmp_path):
    env = SandboxCounterEnv(executor=executor)
    trainer = toys.make_trainer(tmp_path, env=env, max_steps=2, prompts_per_step=3)
    SandboxCounterEnv.doomed = add_node()
    assert trainer.train().global_step == 2
    trees = [tree for path in sorted((tmp_path / "trees").glob("*.jsonl")) for tree in load_trees(path)]
    assert [(len(tree.leaves), tree.dropped) for tree in trees] == [(16, 0)] * 6
    assert [any("is lost" in error for error in tree.errors) for tree in trees].count(True) == 1
    rewards = Counter()
    for tree in trees:
        for leaf in tree.leaves:
            count, text = 0, ""
            for turn in (node.turn for node in tree.path(leaf)):
                text += turn.text
                if turn.cut or turn.ending:
                    continue
                added = itertools.accumulate(map(int, re.findall(r'"n": (\d)', text)), initial=count)
                _, *counts = added
                assert turn.observation.split() == [str(each % 4) for each in counts]
                count, text = counts[-1], ""
            if leaf.turn.ending == "answer":
                assert leaf.turn.reward == (-1 if (count + text.count("a")) % 2 else 1)
                rewards[leaf.turn.reward] += 1
    assert min(rewards[1], rewards[-1]) > 5
    executor.close()
    eventually(lambda: not leftovers())
