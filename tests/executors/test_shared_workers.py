"""A snapshot shares the idle process of its source. Neither may notice what the other does with it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from infotree.executors import LocalExecutor, UnsafeExecutor, local
from tests.executors.calls import PATIENCE, bash, fork, python
from tests.executors.test_lifetime import eventually, idle_processes, processes_of


@pytest.fixture
def executor():
    with LocalExecutor(preload=()) as executor:
        executor.start().close()
        yield executor


def test_snapshots_take_no_process_until_their_source_moves_on(executor):
    idle = idle_processes(executor)
    sandbox = executor.start()
    first, second = sandbox.snapshot(), sandbox.snapshot()
    assert len(processes_of(executor)) == len(idle) + 1
    for each in (first, first, sandbox, sandbox):
        each.close()
    with second, second.fork() as branch:
        assert python(branch, "1") == "1"
    eventually(lambda: processes_of(executor) == idle)


def test_a_snapshot_is_forked_and_closed_while_its_source_is_in_a_call(executor):
    sandbox = executor.start()
    python(sandbox, "import os; x = 1")
    snapshot = sandbox.snapshot()
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(sandbox.run, "python", "x = 2; os.system('sleep 600'); os._exit(7)", PATIENCE)
        eventually(lambda: "sleep" in processes_of(executor).values())
        branch = snapshot.fork()
        snapshot.close()
        assert python(branch, "x") == "1"
        next(process for process, name in processes_of(executor).items() if name == "sleep").kill()
        assert "exit status 7" in call.result().output
    assert python(branch, "x") == python(sandbox, "x") == "1"


def test_forks_of_a_snapshot_do_not_cross_with_its_sources_crashes_files_and_snapshots(executor):
    sandbox = executor.start()
    python(sandbox, "import os; x = 1")
    snapshot, done = sandbox.snapshot(), threading.Event()

    def keep_forking():
        while True:
            with snapshot.fork() as branch:
                assert python(branch, "x, os.listdir()") == "(1, [])"
            if done.is_set():
                return

    with ThreadPoolExecutor(3) as pool:
        forkers = [pool.submit(keep_forking) for _ in range(3)]
        try:
            for n in range(1, 60):
                assert f"exit status {n})" in sandbox.run("python", f"x = 2; os._exit({n})", PATIENCE).output
                sandbox.write_file("a", b"%d" % n)
                assert sandbox.read_file("a") == b"%d" % n
                sandbox.snapshot().close()
        finally:
            done.set()
    for forker in forkers:
        forker.result()


def test_no_dead_process_piles_up_below_a_snapshot(executor):
    sandbox = executor.start()
    with sandbox.snapshot():
        for _ in range(5):
            python(sandbox, "1")
        eventually(lambda: len(psutil.Process(executor._client._process.pid).children(recursive=True)) == 4)


def test_a_crash_is_noticed_where_processes_have_no_descriptors(monkeypatch):
    no_such_call = "from guest import processes; processes._PIDFD_OPEN = 100_000; "
    monkeypatch.setattr(local, "_BOOT", local._BOOT.replace("from guest.server", f"{no_such_call}from guest.server"))
    with UnsafeExecutor(preload=()) as executor:
        sandbox = executor.start()
        result = sandbox.run("python", "import os, time; os._exit(7) if os.fork() else time.sleep(600)", PATIENCE)
        assert (result.status, "exit status 7" in result.output) == ("crash", True)
        assert bash(fork(sandbox), "echo 1") == "1"
