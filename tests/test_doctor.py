"""`infotree doctor`, and how it tells a dead run from a live one."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from infotree.cli import main
from infotree.executors import UnsafeExecutor, bubblewrap, landlock, owners
from infotree.executors.docker import leftovers
from infotree.executors.docker.engine import OWNER_LABEL, Engine
from tests.executors.calls import bash

SAY_NAME = [sys.executable, "-c", "from infotree.executors import owners; print(owners.current(), flush=True); input()"]
ELSEWHERE = "0123456789ab.1.1"


@pytest.fixture
def start_owner():
    with ExitStack() as stack:

        def start(*prefix):
            process = subprocess.Popen([*prefix, *SAY_NAME], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process, process.stdout.readline().strip()

        yield start


@pytest.fixture
def doctor(tmp_path, monkeypatch, capsys):
    """Runs the command with its own temporary folder and no key, and gives its report on one line."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("E2B_API_KEY", raising=False)

    def run():
        status = 0
        try:
            main(["doctor"])
        except SystemExit as stop:
            status = stop.code
        return status, " ".join(capsys.readouterr().out.split())

    return run


@pytest.fixture
def no_docker(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")


def test_an_owner_is_dead_once_it_has_exited_or_its_pid_is_anothers(start_owner):
    process, name = start_owner()
    assert owners.state(name) == owners.state(owners.current()) == "alive"
    assert owners.state(f"{name}1") == "dead"
    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    assert owners.state(name) == "dead"
    process.wait()
    assert owners.state(name) == "dead"


def test_an_owner_that_cannot_be_seen_from_here_is_not_dead(start_owner):
    namespace = [bubblewrap._find(), "--unshare-user", "--unshare-pid", "--die-with-parent", "--dev-bind", "/", "/"]
    _, name = start_owner(*namespace, "--proc", "/proc")
    assert name.split(".")[1] == "2"
    assert {owners.state(each) for each in (name, ELSEWHERE, "", "someone")} == {"unknown"}


@pytest.mark.usefixtures("no_docker")
def test_it_names_the_fallback_and_its_limits(doctor, monkeypatch):
    monkeypatch.setattr(bubblewrap, "_find", lambda: "/bin/false")
    monkeypatch.setattr(landlock, "version", lambda: 1)
    status, report = doctor()
    assert status == 0
    for words in ("auto means landlock: Landlock 1", "whether a path of the host exists", "renamed or linked"):
        assert words in report


@pytest.mark.usefixtures("no_docker")
def test_it_gives_each_remedy_and_fails_if_nothing_isolated_works(doctor, monkeypatch):
    monkeypatch.setattr(bubblewrap, "_find", lambda: "/bin/false")
    monkeypatch.setattr(landlock, "version", lambda: 0)
    status, report = doctor()
    assert status == 1
    for words in ("local does not work", "sysctl", "Start Docker", "set E2B_API_KEY", "no Landlock", "auto needs"):
        assert words in report


@pytest.mark.usefixtures("no_docker")
def test_it_removes_the_folder_of_a_killed_run_and_no_other(doctor, tmp_path):
    code = (
        "from infotree.executors import UnsafeExecutor\n"
        "sandbox = UnsafeExecutor(preload=()).start(); sandbox.run('bash', 'mkdir -p a/b; chmod 0 a', 60)\n"
        "print(flush=True); input()"
    )
    variables = {**os.environ, "TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], env=variables, **pipes) as owner:
        owner.stdout.readline()
        processes = psutil.Process(owner.pid).children(recursive=True)  # any of which would clear up
        for stop in (psutil.Process.suspend, psutil.Process.kill):
            for process in processes:
                stop(process)
        owner.kill()
    (dead,) = tmp_path.iterdir()
    for name in (f"infotree-{ELSEWHERE}-a", "infotree-notes"):
        (tmp_path / name).mkdir()
    (tmp_path / "infotree-notes" / "a").touch()
    Path(f"{dead}_link").symlink_to(tmp_path / "infotree-notes")
    with UnsafeExecutor(preload=()) as executor:
        sandbox = executor.start()
        sandbox.write_file("a", b"live")
        kept = set(tmp_path.iterdir()) - {dead}
        status, report = doctor()
        assert set(tmp_path.iterdir()) == kept
        assert bash(sandbox, "cat a") == "live"
    assert (tmp_path / "infotree-notes" / "a").exists()
    assert status == 0
    for words in ("local works", "auto means local", "folders removed 1"):
        assert words in report


@pytest.mark.docker
@pytest.mark.slow
def test_it_removes_the_containers_and_images_of_a_dead_run_and_no_other(doctor, start_owner):
    engine = Engine()
    api, base = engine.api, engine.image("python")
    (process, dead), (_, live) = start_owner(), start_owner()
    with ExitStack() as stack:

        def quietly(remove, key):
            with suppress(OSError):
                remove(key, force=True)

        def leave(owner, image=base, tag=None):
            container = api.create_container(image, "sleep 600", labels={OWNER_LABEL: owner}, network_disabled=True)
            made = api.commit(container, repository=tag)["Id"]
            stack.callback(quietly, api.remove_image, made)
            stack.callback(quietly, api.remove_container, container)
            return [container["Id"], made]

        def present():
            return {each["Id"] for each in api.containers(all=True) + api.images(all=True)}

        doomed = leave(dead)
        doomed += leave(dead, doomed[1])  # a snapshot of a fork
        api.start(doomed[2])
        container, tagged = leave(dead, tag=f"infotree-test-kept-{os.getpid()}")
        kept = {*leave(live), *leave(ELSEWHERE), tagged}
        leftovers.remove(engine)
        assert present() >= {*doomed, container}
        process.kill()
        process.wait()
        status, report = doctor()
        assert present() >= kept
        assert present().isdisjoint([*doomed, container])
    assert status == 0
    assert "docker works" in report
    assert "from another host" in report
