"""The walls and limits of the fallback, tried only against files, listeners and processes that the test made."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from infotree.errors import SandboxError
from infotree.executors import LandlockExecutor, Limits, landlock, local
from tests.executors import default_container
from tests.executors.calls import PATIENCE, bash, fork, python
from tests.executors.test_isolation import LIMITS, fails

OLDER = "from guest import landlock; landlock.version = lambda: {}; from guest.server"


@pytest.fixture(scope="module", params=[None, 1, 2], ids=lambda version: f"version {version or 'of this kernel'}")
def executor(request):
    """An older version is this kernel, asked for that version's rights alone."""
    with pytest.MonkeyPatch.context() as patch, LandlockExecutor(preload=(), limits=LIMITS) as executor:
        if request.param:
            patch.setattr(local, "_BOOT", local._BOOT.replace("from guest.server", OLDER.format(request.param)))
        patch.setenv("INFOTREE_TEST_MARK", "host-value")
        executor.check()
        patch.undo()
        yield executor


@pytest.fixture
def sandbox(executor):
    with executor.start() as source, fork(source) as sandbox:
        python(sandbox, "import os, socket")
        yield sandbox


CHANGES = [
    "open(path, 'a')",
    "os.open(path, os.O_RDONLY | os.O_TRUNC)",
    "os.truncate(path, 0)",
    "os.remove(path)",
    "os.rename(path, 'mine')",
    "os.link(path, 'mine')",
    "open(path + '2', 'w')",
    "os.chmod(path, 0)",
    "os.chmod(os.path.relpath(path), 0)",
    "os.symlink(path, 'link'); os.chmod('link', 0)",
    "os.chmod(f'/proc/self/fd/{os.open(path, os.O_PATH)}', 0)",
    "os.fchmod(os.open(path, os.O_RDONLY), 0)",
    "os.chown(path, -1, os.getgid())",
    "os.utime(path, (0, 0))",
    "os.utime(path)",
    "os.setxattr(path, 'user.a', b'1')",
]


@pytest.mark.slow_after_first
def test_a_file_of_the_host_cannot_be_changed_even_where_it_can_be_read(executor, sandbox, tmp_path):
    packages = Path(python(sandbox, "import _semaphores; print(_semaphores.__file__)")).parent  # this executor's own
    for folder in (tmp_path, packages):
        (file := folder / "file").write_text("host")
        before = file.stat().st_ctime_ns
        for code in CHANGES:
            with fork(sandbox) as branch:
                assert "Errno" in fails(branch, "python", f"path = '{file}'; {code}"), code
        assert (file.read_text(), file.stat().st_ctime_ns) == ("host", before)
    assert python(sandbox, f"print(open('{packages}/file').read())") == "host"


def test_task_files_cannot_be_read_or_listed(sandbox, tmp_path):
    (file := tmp_path / "tasks.jsonl").write_text("gold")
    bash(sandbox, f"ln -s {file} link")
    for code in (f"open('{file}')", "open('link')", f"os.listdir('{tmp_path}')", f"open('{__file__}')"):
        assert "PermissionError" in fails(sandbox, "python", code)
    for path in (str(file), "link"):
        with pytest.raises(PermissionError):
            sandbox.read_file(path)
        with pytest.raises(PermissionError):
            sandbox.write_file(path, b"")


def test_another_episodes_files_are_out_of_reach(executor, sandbox):
    with executor.start() as other:
        stage = Path(bash(other, "echo 1 > a; pwd")).parent
        (waiting,) = stage.parent.glob("*/work/a")
        for command in (f"cat {waiting}", f"touch {stage}/b", f"chmod 700 {stage}", "chmod 700 ..", "touch ../b"):
            fails(sandbox, "bash", command)


def test_its_own_files_take_modes_and_times(sandbox):
    bash(sandbox, "mkdir d; echo 1 > d/a; chmod 640 d/a; touch -d @9 d/a; ln -s a d/l; touch -hd @7 d/l")
    bash(sandbox, "cp -a d e; tar cf t e; rm -r e; tar xf t; mv e/a b")
    assert bash(sandbox, "stat -c '%a %Y' b e/l") == "640 9\n777 7"
    assert "FileNotFoundError" in fails(sandbox, "python", "os.chmod('missing', 0)")


def test_no_listener_of_the_host_can_be_reached(sandbox):
    with tempfile.TemporaryDirectory() as folder:
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            for family, address in [
                (socket.AF_INET, ("127.0.0.1", 0)),
                (socket.AF_UNIX, f"\0infotree-test-{os.getpid()}"),
                (socket.AF_UNIX, f"{folder}/{kind:d}"),
            ]:
                with socket.socket(family, kind) as listener:
                    listener.bind(address)
                    with contextlib.suppress(OSError):
                        listener.listen()
                    for make in ("socket({:d}, {:d})", "socketpair({:d}, {:d})[0]"):
                        code = f"socket.{make.format(family, kind)}.connect({listener.getsockname()!r})"
                        assert "PermissionError" in fails(sandbox, "python", code)


def test_a_process_of_the_host_cannot_be_signalled_traced_or_read(sandbox):
    with subprocess.Popen(["sleep", "600"]) as trainer:
        try:
            assert "No such process" in fails(sandbox, "bash", f"kill -9 {trainer.pid}")
            assert python(sandbox, f"import ctypes; ctypes.CDLL(None).ptrace(16, {trainer.pid}, 0, 0)") == "-1"
            for name in ("mem", "environ", "cmdline", "fd/1"):
                assert "PermissionError" in fails(sandbox, "python", f"open('/proc/{trainer.pid}/{name}')")
            fails(sandbox, "python", f"import resource; resource.prlimit({trainer.pid}, resource.RLIMIT_CPU, (0, 0))")
            assert trainer.poll() is None
        finally:
            trainer.kill()


def test_the_code_has_no_variable_or_privilege_of_the_host(sandbox):
    assert bash(sandbox, "echo ${INFOTREE_TEST_MARK-unset}") == "unset"
    assert "denied" in fails(sandbox, "bash", "echo 1 > a; chmod 0 a; cat a")
    assert "not permitted" in fails(sandbox, "bash", "unshare --user true")


@pytest.mark.parametrize(
    ("language", "code", "said"),
    [
        ("bash", "for i in {1..30}; do sleep 600 & done; wait", "over 12 processes"),
        ("python", "[os.fork() for _ in range(7)]; os.system('sleep 600')", "over 12 processes"),
        ("python", "import threading as t; t.stack_size(1 << 18); [t.Timer(9, print).start() for _ in 'a' * 30]", "12"),
        ("python", "bytearray(200 << 20)", "MemoryError"),
        ("python", "import time; os.fork(); os.fork(); x = b'1' * (50 << 20); time.sleep(600)", "128 MB of memory"),
    ],
    ids=["processes", "forks", "threads", "memory", "memory together"],
)
def test_the_limits(sandbox, language, code, said):
    result = sandbox.run(language, code, PATIENCE)
    assert result.status != "ok"
    assert said in result.output
    assert bash(sandbox, "for i in {1..30}; do /bin/true; done; echo $i") == "30"


def test_pipelines_of_the_systems_sh_are_not_interrupted(sandbox):
    assert bash(sandbox, "sh -c 'for n in $(seq 100); do : | : | : | echo; done' | wc -l") == "100"


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing_works_in_a_program_of_its_own(method):
    program = f"""
import multiprocessing
def count(value):
    for _ in range(500):
        with value.get_lock():
            value.value += 1
if __name__ == "__main__":
    context = multiprocessing.get_context({method!r})
    value = context.Value("i", 0)
    workers = [context.Process(target=count, args=(value,)) for _ in range(2)]
    [worker.start() for worker in workers], [worker.join() for worker in workers]
    print(value.value)
"""
    with LandlockExecutor(preload=(), limits=Limits()) as executor:
        sandbox = executor.start()
        sandbox.write_file("a.py", program.encode())
        assert bash(sandbox, "python a.py").splitlines()[0] == "1000"


def test_a_kernel_without_landlock_is_refused_and_leaves_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(landlock, "version", lambda: 0)
    with pytest.raises(SandboxError, match=r"(?s)no Landlock.*Linux 5\.13"):
        LandlockExecutor().start()
    assert not list(tmp_path.iterdir())


@pytest.mark.docker
@pytest.mark.slow
def test_the_conformance_suite_passes_in_a_default_container_as_an_ordinary_user():
    chosen = "from infotree.executors import get_executor; print(type(get_executor().choose()).__name__)"
    assert default_container.run(sys.executable, "-c", chosen) == (0, "LandlockExecutor\n")
    suites = ("tests/executors/test_conformance.py", "tests/executors/test_branches.py")
    status, output = default_container.run(sys.executable, "-m", "pytest", "-q", "-k", "landlock", *suites)
    assert status == 0, output
