"""A supervisor over one byte stream, which here is the pipes of a process."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from infotree.errors import SandboxError
from infotree.executors import Limits
from infotree.executors.stream import COMMAND, StreamClient
from tests.executors.calls import PATIENCE, bash, python


class Pipes:
    """Hands over a few bytes at a time, as a network may."""

    def __init__(self, process):
        self.process = process

    def read(self):
        return self.process.stdout.read1(7)

    def write(self, data):
        self.process.stdin.write(data)
        self.process.stdin.flush()

    def close(self):
        self.process.stdin.close()


@pytest.fixture
def process():
    with subprocess.Popen([sys.executable, *COMMAND[1:]], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process


@pytest.fixture
def client(process, tmp_path):
    (tmp_path / "files").mkdir()
    client = StreamClient(Pipes(process), {"folder": str(tmp_path / "files")}, Limits())
    yield client
    client.close()


def wait_for(path):
    deadline = time.monotonic() + PATIENCE
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_reply_overtakes_a_slower_one(client, tmp_path):
    slow, fast = client.start(), client.start()
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(bash, slow, f"cd {tmp_path}; touch a; until [ -e b ]; do sleep .01; done; echo slow")
        wait_for(tmp_path / "a")
        assert bash(fast, f"touch {tmp_path}/b; echo fast") == "fast"
        assert call.result() == "slow"


def test_an_interrupted_call_ends_its_sandbox_and_no_other(client, tmp_path):
    sandbox = client.start()
    snapshot = sandbox.snapshot()

    def interrupt():
        wait_for(tmp_path / "a")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        sandbox.run("bash", f"touch {tmp_path}/a; sleep 600", 600)
    with pytest.raises(SandboxError):
        python(sandbox, "1")
    assert python(snapshot.fork(), "1") == "1"  # which would wait its turn if the call were still running


def test_the_end_of_the_stream_ends_the_supervisor_and_its_files(client, process, tmp_path):
    sandbox = client.start()
    sandbox.write_file("a", b"1")
    assert list(tmp_path.glob("files/*"))
    client.close()
    assert process.wait(PATIENCE) == 0
    assert not list(tmp_path.glob("files/*"))


def test_a_silent_stream_raises(client, process):
    sandbox = client.start()
    client._silence = 0.2
    process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(SandboxError, match="stopped answering"):
            python(sandbox, "1")
    finally:
        process.send_signal(signal.SIGCONT)
    assert not client.is_running()
