"""No process, mount or folder outlasts what it belongs to, and a failure of ours raises."""

import contextlib
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from infotree.errors import ForkError, SandboxError
from infotree.executors import LandlockExecutor, LocalExecutor, UnsafeExecutor, bubblewrap
from tests.executors.calls import PATIENCE, bash, fork, python

KINDS = {"local": LocalExecutor, "landlock": LandlockExecutor, "unsafe": UnsafeExecutor}


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def executor(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with KINDS[kind](preload=()) as executor:
        executor.start().close()
        yield executor


def running(processes):
    """The name of each of these processes that is still running."""
    names = {}
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                names[process] = process.name()
    return names


def below(pid):
    root = psutil.Process(pid)
    return running([root, *root.children(recursive=True)])


def processes_of(executor):
    return below(executor._client._process.pid)


def mounts_seen():
    """All but those of Docker containers, which other tests start and stop meanwhile."""
    mounts = (mount for mount in psutil.disk_partitions(all=True) if mount.fstype not in ("nsfs", "overlay"))
    return [mount for mount in mounts if "/overlay2/" not in mount.mountpoint]  # files bound into a container's root


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def idle_processes(executor):
    """The supervisor and the warm interpreter, under bubblewrap or the process that clears up after them."""
    eventually(lambda: len(processes_of(executor)) == 3)
    return processes_of(executor)


def test_closing_the_executor_leaves_nothing(executor, tmp_path):
    sandbox = executor.start()
    bash(sandbox, "mkdir d; touch d/a; chmod 0 d")
    held = [sandbox.snapshot(), fork(sandbox)]
    python(sandbox, "1")  # after which the snapshot has a process to itself
    processes = processes_of(executor)
    assert len(processes) > len(held) + 2
    assert str(tmp_path) not in Path("/proc/self/mounts").read_text()
    executor.close()
    assert not running(processes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", ["closed", "collected"])
def test_sandboxes_and_snapshots_free_what_they_held(executor, tmp_path, ending):
    idle = idle_processes(executor)
    sandbox = executor.start()
    sandbox.write_file("a", b"1")
    held = [sandbox, sandbox.snapshot(), fork(sandbox)]
    del sandbox
    while held:
        held.pop().close() if ending == "closed" else held.pop()
    eventually(lambda: processes_of(executor) == idle and {path.name for path in tmp_path.glob("*/*")} <= {"venv"})


def test_collecting_the_executor_ends_it_once_its_sandboxes_are_gone(kind):
    executor = KINDS[kind](preload=())
    sandbox = executor.start()
    processes = processes_of(executor)
    del executor
    assert python(sandbox, "1") == "1"
    del sandbox
    gc.collect()
    eventually(lambda: not running(processes))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "sigkill"])
@pytest.mark.slow_after_first
def test_nothing_outlives_its_owner(kind, number, tmp_path):
    variables = {**os.environ, "TMPDIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
    mounts = mounts_seen()
    command = [sys.executable, Path(__file__).with_name("owner.py"), kind]
    with subprocess.Popen(command, env=variables, start_new_session=True, stderr=subprocess.DEVNULL) as owner:
        try:
            eventually(lambda: list(below(owner.pid).values()).count("sleep") == 2)
            processes = below(owner.pid)
            assert mounts_seen() == mounts  # its own end with its processes
            os.killpg(owner.pid, number)  # as a terminal does
            assert owner.wait(PATIENCE) == -number
        finally:
            owner.kill()
    eventually(lambda: not running(processes))
    assert not list(tmp_path.iterdir())


def test_an_interrupted_call_ends_its_sandbox_and_no_other(executor):
    idle = idle_processes(executor)
    sandbox, other = executor.start(), executor.start()
    python(sandbox, "x = 2")
    snapshot = sandbox.snapshot()

    def interrupt():
        eventually(lambda: "sleep" in processes_of(executor).values())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        bash(sandbox, "sleep 600")
    with pytest.raises(SandboxError):
        python(sandbox, "1")
    assert python(other, "1") == "1"
    other.close()
    with snapshot, snapshot.fork() as branch:
        assert python(branch, "x") == "2"
    eventually(lambda: processes_of(executor) == idle)


def test_no_process_slips_through_the_end_of_a_call(executor):
    """A killed interpreter hands on its children while they are being looked for, so this takes many tries."""
    sandbox = executor.start()
    for _ in range(12):
        assert sandbox.run("bash", "(setsid sleep 600 &); while :; do :; done", 0.02).status == "timeout"
        assert not {"bash", "sleep", "setsid"} & set(processes_of(executor).values())
    assert "were stopped" in bash(sandbox, "(setsid sleep 600 &)")
    assert not {"bash", "sleep", "setsid"} & set(processes_of(executor).values())


def test_an_orphan_can_start_processes_while_its_parent_exits(executor):
    code = """
import os
read, write = os.pipe()
for _ in range(20):
    if not os.fork():
        try:
            if not os.fork() and not os.fork():
                os.write(write, b'.')
        finally:
            os._exit(0)
    os.wait()
os.close(write)
print(len(open(read).read()))
"""
    assert python(executor.start(), code).splitlines()[0] == "20"


def test_a_fork_that_fails_leaves_nothing(kind, executor):
    idle = idle_processes(executor)
    with executor.start() as sandbox:
        python(sandbox, "import os; f = open('a', 'w'); os.chmod('a', 0)")
        with sandbox.snapshot() as snapshot:
            if kind == "unsafe" and os.geteuid() == 0:  # who may open any file
                assert python(snapshot.fork(), "f.write('1')") == "1"
            else:
                with pytest.raises(ForkError, match="Permission denied"):
                    snapshot.fork()
        assert python(sandbox, "f.write('1')") == "1"
    eventually(lambda: processes_of(executor) == idle)


def test_a_sandbox_killed_during_a_call_raises_and_leaves_nothing(executor):
    idle = idle_processes(executor)
    sandbox = executor.start()
    (worker,) = processes_of(executor).keys() - idle
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(bash, sandbox, "sleep 600; true")
        eventually(lambda: "sleep" in processes_of(executor).values())
        worker.kill()
        with pytest.raises(SandboxError):
            call.result()
    eventually(lambda: processes_of(executor) == idle)


@pytest.mark.parametrize(
    "use",
    [lambda s: python(s, "1"), lambda s: s.snapshot(), lambda s: s.read_file("a"), lambda s: s.write_file("a", b"")],
    ids=["run", "snapshot", "read", "write"],
)
def test_a_dead_sandbox_raises(executor, use):
    idle = idle_processes(executor)
    sandbox = executor.start()
    (worker,) = processes_of(executor).keys() - idle
    worker.kill()
    with pytest.raises(SandboxError):
        use(sandbox)
    assert python(executor.start(), "1") == "1"


def test_a_dead_supervisor_is_replaced(executor):
    sandbox = executor.start()
    processes = processes_of(executor)
    next(process for process, name in processes.items() if name != "bwrap").terminate()
    eventually(lambda: not running(processes))
    with pytest.raises(SandboxError):
        python(sandbox, "1")
    assert python(executor.start(), "1") == "1"


def test_a_supervisor_that_is_killed_during_a_call_leaves_nothing(executor, tmp_path):
    sandbox = executor.start()
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(bash, sandbox, "mkdir d; chmod 0 d; setsid sleep 600; true")
        eventually(lambda: "sleep" in processes_of(executor).values())
        processes = processes_of(executor)
        (supervisor,) = psutil.Process(executor._client._process.pid).children()
        supervisor.kill()
        with pytest.raises(SandboxError):
            call.result()
    eventually(lambda: not running(processes) and not list(tmp_path.iterdir()))


def test_a_forked_owner_starts_its_own_sandboxes_and_leaves_its_parents_alone(executor):
    sandbox = executor.start()

    def child():
        with pytest.raises(SandboxError, match="another process"):
            python(sandbox, "1")
        assert python(executor.start(), "1") == "1"
        executor.close()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0
    assert python(sandbox, "2") == "2"


def test_a_launcher_that_dies_while_starting_raises_and_leaves_no_child(tmp_path, monkeypatch):
    (program := tmp_path / "bwrap").write_text(f"#!/bin/sh\nsleep 600 & echo $! > {tmp_path}/pid; kill -9 $$\n")
    program.chmod(0o755)
    monkeypatch.setattr(bubblewrap, "_find", lambda: str(program))
    with pytest.raises(SandboxError, match="status -9 while starting"):
        LocalExecutor().start()
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        eventually(lambda: not running([child]))


def test_no_folder_is_left_when_all_its_processes_are_killed_at_once(executor, tmp_path):
    executor.start().write_file("a", b"1")
    processes = processes_of(executor)
    for stop in (psutil.Process.suspend, psutil.Process.kill):
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                stop(process)
    executor.close()
    assert not list(tmp_path.iterdir())
