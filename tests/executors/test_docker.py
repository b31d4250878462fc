"""The Python tools on a real Docker engine: what a container is given, who shares it, and when it goes."""

import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import gymnasium as gym
import pytest

import infotree
from infotree.errors import SandboxError
from infotree.executors import DockerExecutor, Limits, recipes
from infotree.executors.docker.engine import OWNER_LABEL, Engine
from tests.executors.calls import PATIENCE, bash, fork, python
from tests.executors.proxy import Proxy

pytestmark = pytest.mark.docker
LIMITS = Limits(memory=200 << 20, disk=1 << 20, processes=16)


@pytest.fixture(scope="module")
def engine():
    return Engine()


@pytest.fixture(scope="module")
def executor():
    with DockerExecutor(preload=(), limits=LIMITS) as executor:
        yield executor


def container_of(sandbox):
    return sandbox._client._transport._stream.id


def exists(engine, key):
    return bool(engine.api.containers(all=True, filters={"id": key}))


def within_30_seconds(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class TestConfinement:
    def test_the_container_has_limits_and_nothing_of_the_host(self, engine, sandbox):
        found = engine.api.inspect_container(container_of(sandbox))
        host = found["HostConfig"]
        assert (host["Privileged"], host["NetworkMode"], host["ReadonlyRootfs"]) == (False, "none", True)
        assert (host["CapDrop"], host["SecurityOpt"]) == (["ALL"], ["no-new-privileges"])
        assert min(host["Memory"], host["PidsLimit"], host["CpuQuota"]) > 0
        assert not found["Mounts"]

    def test_the_code_has_no_rights_and_no_network(self, sandbox):
        assert bash(sandbox, "whoami; ls /sys/class/net | grep -c eth; true").split() == ["sandbox", "0"]
        assert set(bash(sandbox, "grep -hE '^Cap(Eff|Prm)' /proc/[0-9]*/status | cut -f2").split()) == {"0" * 16}

    def test_the_network_is_an_option(self, engine):
        with DockerExecutor(preload=(), network=True) as executor:
            sandbox = executor.start()
            assert engine.api.inspect_container(container_of(sandbox))["HostConfig"]["NetworkMode"] == "bridge"

    def test_too_much_memory_disk_or_processes_costs_only_that_call(self, sandbox):
        python(sandbox, "x = 1")
        assert "MemoryError" in sandbox.run("python", "bytearray(1 << 30)", PATIENCE).output
        assert "too large" in sandbox.run("python", "open('a', 'wb').write(bytes(1 << 21))", PATIENCE).output
        result = sandbox.run("bash", "for n in {1..99}; do sleep 99 & done; wait", PATIENCE)
        assert result.status == "crash"
        assert "over 16 processes" in result.output
        assert python(sandbox, "x") == "1"


class TestSharing:
    def test_a_tree_has_one_container_to_itself(self, executor, sandbox):
        with executor.start() as other:
            assert container_of(fork(fork(sandbox))) == container_of(sandbox) != container_of(other)

    def test_a_container_serves_the_next_tree_only_when_all_of_the_last_is_closed(self):
        with DockerExecutor(preload=()) as executor:
            with executor.start() as first:
                bash(first, "touch a /tmp/a /dev/shm/a")
                python(first, "import math; math.pi = 3")
                snapshot = first.snapshot()
            second = executor.start()
            assert container_of(second) != container_of(first)
            snapshot.close()
            third = executor.start()
            assert container_of(third) == container_of(first)
            assert bash(third, "find . /tmp/ /dev/shm/ -mindepth 1") == ""
            assert python(third, "import math; math.pi > 3") == "True"

    def test_each_branch_has_its_own_files_at_the_usual_paths(self, sandbox):
        paths = "/tmp/a /dev/shm/a /home/sandbox/a"
        bash(sandbox, f"echo -n 0 | tee {paths}")
        branch = fork(sandbox)
        bash(branch, f"echo -n 1 | tee -a {paths}; touch only-here")
        assert bash(branch, f"cat {paths}") == "010101"
        assert bash(sandbox, f"cat {paths}; find /sandbox -name only-here 2>/dev/null; true") == "000"

    def test_nothing_else_can_be_written(self, sandbox):
        find = r"find / \( -path /proc -o -path /sys \) -prune -o \( -type d -o -type f \) -writable -print"
        assert bash(sandbox, f"{find} 2>/dev/null; true") == ""

    def test_a_disk_that_many_branches_filled_together_is_our_failure(self, sandbox):
        branches = [fork(sandbox) for _ in range(16)]
        for branch in branches:
            bash(branch, "head -c 1M /dev/zero > a")
        with pytest.raises(SandboxError, match="other branches"):
            bash(sandbox, "echo 1 > a")
        assert bash(branches[0], "rm *; echo 1 > a; cat a") == "1"

    @pytest.mark.slow
    def test_memory_that_other_branches_used_up_is_our_failure(self):
        with DockerExecutor(preload=(), limits=Limits(memory=32 << 20, disk=1 << 16)) as executor:
            root, branches = executor.start().snapshot(), []

            def fill():
                for _ in range(60):
                    branches.append(root.fork())
                    python(branches[-1], "x = b'1' * (24 << 20)")  # which fails the test if it is told of a crash

            with pytest.raises(SandboxError, match="container's memory"):
                fill()


class TestImages:
    def test_an_image_of_the_users(self, engine):
        with DockerExecutor(engine.image("python")) as executor:
            assert python(executor.start(), "import sys; 'numpy' in sys.modules") == "False"

    def test_a_container_that_cannot_start_says_why(self):
        with pytest.raises(SandboxError, match="cannot preload nonesuch"):
            DockerExecutor(preload=["nonesuch"]).start()

    def test_an_image_is_built_once_for_each_text_and_a_failure_shows_its_log(self, engine, tmp_path, monkeypatch):
        base = engine.image("python")
        monkeypatch.setattr(recipes, "FOLDER", tmp_path)
        recipe, start = tmp_path / "test.Dockerfile", "ARG BASE_IMAGE\nFROM ${BASE_IMAGE}\n"
        recipe.write_text(f"{start}LABEL test={tmp_path}\n")
        with ThreadPoolExecutor(3) as pool:  # with an engine each, as processes have
            ((tag, key),) = set(pool.map(lambda _: (t := Engine().image("test", base), engine.pull(t)), range(3)))
        try:
            assert engine.api.inspect_image(key)["Config"]["Labels"] == {"test": str(tmp_path)}
            recipe.write_text(f"{start}RUN echo $((6 * 7))nd; false\n")
            with pytest.raises(SandboxError, match=r"(?s)failed to build infotree-test.*42nd"):
                engine.image("test", base)
        finally:
            engine.api.remove_image(tag)


class TestLifetime:
    @pytest.mark.parametrize("ending", ["closed", "collected"])
    def test_containers_go_with_their_executor(self, engine, ending):
        executor = DockerExecutor(preload=())
        sandbox = executor.start()
        key = container_of(sandbox)
        assert exists(engine, key)
        if ending == "closed":
            executor.close()
            assert not exists(engine, key)
        else:
            del executor, sandbox
            gc.collect()
            within_30_seconds(lambda: not exists(engine, key))

    @pytest.mark.slow
    def test_no_container_outlives_its_owner(self, engine):
        def containers(owner):
            found = engine.api.containers(all=True, filters={"label": OWNER_LABEL})
            return [each for each in found if f".{owner.pid}." in each["Labels"][OWNER_LABEL]]

        def is_busy(owner):
            running = [each["Id"] for each in containers(owner) if each["State"] == "running"]
            return running and "sleep 600" in str(engine.api.top(running[0]))

        engine.image("tree", engine.image("python"))
        command = [sys.executable, Path(__file__).with_name("owner.py"), "docker"]
        with ExitStack() as stack:
            owners = {}
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
                owners[number] = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
                stack.callback(owners[number].kill)
            for number, owner in owners.items():
                within_30_seconds(lambda owner=owner: is_busy(owner))
                owner.send_signal(number)
            within_30_seconds(lambda: not any(map(containers, owners.values())))
            assert [owner.wait(PATIENCE) for owner in owners.values()] == [-number for number in owners]

    def test_a_forked_or_pickled_owner_has_its_own_containers(self, executor, sandbox):
        def child():
            with pytest.raises(SandboxError, match="another process"):
                python(sandbox, "1")
            assert sandbox._client._transport._stream._socket.fileno() == -1  # or it would keep the container alive
            with executor:
                assert container_of(executor.start()) != container_of(sandbox)

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        with pickle.loads(pickle.dumps(executor)) as copy:
            assert container_of(copy.start()) != container_of(sandbox)
        assert python(sandbox, "2") == "2"

    def test_a_killed_container_raises_and_is_replaced(self, engine, executor, sandbox):
        engine.api.kill(container_of(sandbox))
        with pytest.raises(SandboxError, match="connection to the sandbox was lost"):
            python(sandbox, "1")
        sandbox.close()
        assert python(executor.start(), "1") == "1"

    def test_an_engine_that_dies_mid_episode_gives_an_error_and_no_reward(self, engine, monkeypatch):
        assert engine.api.ping()  # connected before DOCKER_HOST changes
        with ExitStack() as stack:
            proxy = Proxy(Path(stack.enter_context(tempfile.TemporaryDirectory()), "socket"))
            stack.callback(proxy.cut)
            monkeypatch.setitem(os.environ, "DOCKER_HOST", proxy.address)
            executor = stack.enter_context(DockerExecutor(preload=()))
            data = [{"problem": "What is 6 * 7?", "answer": "42"}]
            env = stack.enter_context(gym.make("InfoTree/Math-v0", data=data, executor=executor, tool_timeout=600))
            env.reset(seed=0)
            env.step(infotree.tool_call("python", code="x = 1"))
            key = container_of(env.unwrapped.sandbox)
            with ThreadPoolExecutor(1) as pool:
                step = pool.submit(env.step, infotree.tool_call("python", code="import os; os.system('sleep 600')"))
                try:
                    within_30_seconds(lambda: "sleep 600" in str(engine.api.top(key)))
                finally:
                    proxy.cut()
                with pytest.raises(SandboxError, match=r"connection to the sandbox was lost.*engine"):
                    step.result()
            with pytest.raises((SandboxError, gym.error.ResetNeeded)):
                env.step(r"\boxed{42}")
            with pytest.raises(SandboxError, match=r"engine does not answer.*Start Docker"):
                executor.start()
            within_30_seconds(lambda: not exists(engine, key))
            proxy.open()
            assert python(executor.start(), "1") == "1"
