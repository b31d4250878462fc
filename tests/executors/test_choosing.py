"""Naming and configuring an executor, and what it says when it cannot work."""

import copy
import pickle
import subprocess
import sys

import pytest

from infotree.errors import ForkError, SandboxError
from infotree.executors import (
    DockerExecutor,
    LandlockExecutor,
    Limits,
    LocalExecutor,
    UnsafeExecutor,
    bubblewrap,
    get_executor,
    landlock,
    registry,
)
from infotree.executors.auto import AutoExecutor
from infotree.executors.e2b import E2BExecutor
from tests.executors.calls import bash, fork, python


@pytest.fixture(scope="module")
def executor():
    with LocalExecutor(preload=()) as executor:
        yield executor


def test_names_give_shared_executors_and_auto_is_isolated():
    assert get_executor("auto").choose() is get_executor("local")
    assert type(get_executor("local")) is LocalExecutor
    assert type(get_executor("unsafe")) is UnsafeExecutor
    assert get_executor("local") is get_executor("local")
    assert get_executor(own := LocalExecutor()) is own


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: get_executor("locl"), ValueError, "unknown executor 'locl'.*'local'"),
        (lambda: get_executor(LocalExecutor), TypeError, "a name or an Executor"),
        (lambda: get_executor("local", image="debian"), ValueError, "needs the Docker executor"),
        (lambda: get_executor(DockerExecutor(), image="debian"), ValueError, r"DockerExecutor\(image="),
        (lambda: DockerExecutor(image=""), TypeError, "name of a Docker image"),
        (lambda: DockerExecutor(network="none"), TypeError, "True or False"),
        (lambda: DockerExecutor(cpus=0), ValueError, "cpus must be"),
        (lambda: LocalExecutor(preload="numpy"), TypeError, "sequence of module names"),
        (lambda: LocalExecutor(limits={"disk": 1}), TypeError, "must be a Limits"),
        (lambda: Limits(memory=512), ValueError, "Limits.memory must be .* at least"),
        (lambda: Limits(disk=1e9), ValueError, "Limits.disk must be a whole number"),
    ],
)
def test_a_bad_setting_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_auto_means_docker_for_an_image_or_a_machine():
    assert type(get_executor("docker")) is DockerExecutor
    assert type(get_executor("e2b")) is E2BExecutor
    assert get_executor("auto", machine=True) is get_executor("docker")
    assert get_executor("e2b", machine=True) is get_executor("e2b")
    assert get_executor("auto", "mine:1") is get_executor("docker", "mine:1") is not get_executor("docker")
    assert get_executor("auto", "mine:1").image == "mine:1"


@pytest.mark.docker
@pytest.mark.slow
def test_auto_falls_back_on_docker(monkeypatch):
    monkeypatch.setattr(bubblewrap, "_find", lambda: "/bin/false")
    with AutoExecutor(LocalExecutor(), DockerExecutor(preload=()), LandlockExecutor()) as auto:
        assert bash(auto.start(), "ls /.dockerenv") == "/.dockerenv"


def test_auto_falls_back_on_landlock_and_then_gives_every_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(bubblewrap, "_find", lambda: "/bin/false")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    monkeypatch.setattr(registry, "_shared", {})
    with get_executor("auto") as auto:
        assert type(auto.choose()) is LandlockExecutor
        assert python(auto.start(), "6 * 7") == "42"
    monkeypatch.setattr(registry, "_shared", {})
    monkeypatch.setattr(landlock, "version", lambda: 0)
    with pytest.raises(SandboxError, match=r"(?s)local: .*sysctl.*docker: .*Start Docker.*no Landlock.*Linux 5\.13"):
        get_executor("auto").start()


@pytest.mark.parametrize(("make", "extra"), [(DockerExecutor, "docker"), (E2BExecutor, "e2b")])
def test_a_missing_extra_is_named(monkeypatch, make, extra):
    for module in ("docker", "e2b", "e2b_code_interpreter"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SandboxError, match=rf"pip install 'infotree\[{extra}\]'"):
        make().check()


def test_importing_loads_no_sdk():
    code = "import sys, infotree, infotree.executors; print({'docker', 'e2b', 'ray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_missing_module_is_not_blamed_on_the_system():
    with pytest.raises(SandboxError, match="cannot preload nonesuch") as caught:
        LocalExecutor(preload=["nonesuch"]).check()
    assert "namespaces" not in str(caught.value)


def test_a_system_without_namespaces_gets_the_cause_and_a_remedy(tmp_path, monkeypatch):
    (program := tmp_path / "bwrap").write_text("#!/bin/sh\necho 'bwrap: no namespaces here' >&2; exit 1\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))  # the system's build comes before the wheel's
    with pytest.raises(SandboxError, match=r'(?s)no namespaces here.*sysctl.*executor="unsafe"'):
        LocalExecutor().start()


def test_a_system_without_bubblewrap_uses_the_wheels(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with LocalExecutor(preload=()) as executor:
        assert executor.start().run("python", "6 * 7", 60).output.strip() == "42"


def test_another_system_is_told_to_use_linux(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(SandboxError, match="need Linux, and this is darwin"):
        LocalExecutor().check()


def test_the_unsafe_executor_sees_host_files_but_not_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("INFOTREE_TEST_MARK", "host-value")
    (tmp_path / "a").write_text("host")
    with UnsafeExecutor(preload=()) as executor:
        assert bash(executor.start(), f"cat {tmp_path}/a; echo $INFOTREE_TEST_MARK") == "host"


def test_an_executor_can_be_copied_and_pickled_but_a_sandbox_cannot(executor, sandbox):
    assert copy.deepcopy(executor) is executor
    with pickle.loads(pickle.dumps(executor)) as other:
        assert python(other.start(), "import sys; 'numpy' in sys.modules") == "False"
    with pytest.raises(TypeError, match=r"use snapshot\(\) and fork\(\)"):
        copy.deepcopy(sandbox)


@pytest.mark.parametrize(
    ("code", "reason", "remedy"),
    [
        ("r, w = os.pipe()", "pipe", "os.close(r); os.close(w)"),
        ("import fcntl; f = open('a', 'w'); fcntl.flock(f, fcntl.LOCK_EX)", "locked", "f.close()"),
        ("import mmap; m = mmap.mmap(-1, 1)", "shared memory", "m.close()"),
        ("import sqlite3; c = sqlite3.connect('d')", "SQLite", "c.close()"),
        ("os.mkdir('d'); os.chdir('d'); os.rmdir('../d')", "directory was deleted", "os.chdir('/')"),
    ],
)
def test_a_refused_fork_says_why_and_works_once_that_is_gone(sandbox, code, reason, remedy):
    python(sandbox, f"import os; x = 1\n{code}")
    with pytest.raises(ForkError, match=reason):
        sandbox.snapshot()
    python(sandbox, remedy)
    assert python(fork(sandbox), "x") == "1"
