"""Tests against real vLLM, which `make test-vllm` runs. They never skip: without vLLM, they fail."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

os.environ |= {
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "TORCH_COMPILE_DISABLE": "1",
}
ENVIRONMENT = dict(os.environ)  # TRL adds a rank to this process's, which a child must not inherit
ROOT = Path(__file__).parents[2]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def running(arguments, log, **variables):
    """A Python process. It and its children are gone afterwards."""
    with log.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env=ENVIRONMENT | {"PYTHONPATH": str(ROOT)} | variables,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture(scope="session", autouse=True)
def stand_ins():
    from tests.vllm import on_cpu

    on_cpu.send_weights_by_file()


@pytest.fixture(scope="session", autouse=True)
def engines():
    """Keeps each engine. When one is collected, it takes the process group of all the others with it."""
    from vllm import LLM

    kept, start = [], LLM.__init__

    def start_and_keep(llm, *args, **kwargs):
        start(llm, *args, **kwargs)
        kept.append(llm)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LLM, "__init__", start_and_keep)
        yield kept


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    from tests.vllm import tiny

    return tiny.save_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="session")
def servers(model, tmp_path_factory):
    """The address of a server for each `--logprobs-mode`. They start side by side."""
    folder, started = tmp_path_factory.mktemp("servers"), {}
    with ExitStack() as stack:
        for mode in ("processed_logprobs", "raw_logprobs"):
            port = free_port()
            flags = f"--host 127.0.0.1 --port {port} --dtype float32 --enforce-eager --logprobs-mode {mode}"
            flags += " --worker-extension-cls tests.vllm.on_cpu.WeightsFromFile --distributed-executor-backend uni"
            flags += " --no-enable-chunked-prefill"
            command = ["-m", "vllm.entrypoints.openai.api_server", "--model", model, *flags.split()]
            started[mode] = port, stack.enter_context(running(command, folder / mode, VLLM_SERVER_DEV_MODE="1"))
        for mode, (port, process) in started.items():
            while not _is_up(port):
                assert process.poll() is None, (folder / mode).read_text()[-8000:]
                time.sleep(0.5)
        yield {mode: f"http://127.0.0.1:{port}" for mode, (port, _) in started.items()}


def _is_up(port):
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
        return True
    return False


@pytest.fixture
def server(servers, model):
    """A server's address. It has the saved weights, whatever an earlier test trained."""
    from trl.generation.vllm_client import VLLMClient

    from tests.vllm import tiny

    client = VLLMClient(servers["processed_logprobs"])
    client.update_model_params(tiny.load(model))
    return client.base_url
