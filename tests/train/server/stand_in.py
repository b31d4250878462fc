"""A stand-in for vLLM's server that can die at a chosen request. `tests/vllm` kills the real one, which is slow."""

import json
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import torch
from safetensors.torch import load, save
from trl.generation.vllm_client import VLLMClient

from tests.train import toys
from tests.vllm import tiny


class StandIn(ThreadingHTTPServer):
    """It samples from a real model. `before(path, body)` runs at each request, and may kill or restart it."""

    request_queue_size = 128

    def __init__(self, model):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self._folder = f"http://127.0.0.1:{self.server_port}", model
        self.before = lambda path, body: None
        self.absent = set()  # paths that give 404
        self.lock = threading.RLock()
        self._model = tiny.load(model)
        self._start_up = {name: each.clone() for name, each in self._model.state_dict().items()}
        self.restart()

    def restart(self):
        self._model.load_state_dict(self._start_up)
        self.label, self.is_connected, self.is_dead = "default", False, False

    def handle_error(self, *_):
        """A client that gives up hangs up."""

    def answer(self, path, body):
        if path == "/update_weights":
            if not self.is_connected:
                return None
            self._model.load_state_dict(load(bytes.fromhex(body["weights"])), strict=False)
        self.is_connected |= path == "/init_weight_transfer_engine"
        if path == "/update_weight_version":
            self.label = body["new_version"]
        if path == "/v1/completions":
            return {"choices": [self._complete(body)]}
        return {
            "data": [{"id": "toy", "max_model_len": 1024}],
            "weight_version": self.label,
            "vllm_config": {"model_config": {"logprobs_mode": "processed_logprobs"}},
        }

    def _complete(self, body):
        ids, tops, draws = [], [], torch.Generator().manual_seed(body["seed"])
        while len(ids) < body["max_tokens"] and not (ids and ids[-1] in body["stop_token_ids"]):
            logprobs = tiny.distributions(self._model, body["prompt"] + ids, body["temperature"])[-1]
            ids.append(torch.multinomial(logprobs.exp(), 1, generator=draws).item())
            tops.append({f"token_id:{token}": each for token, each in enumerate(logprobs.tolist())})
        return {"token_ids": ids, "logprobs": {"top_logprobs": tops}, "stop_reason": None}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, path = self.server, self.path.partition("?")[0]
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        with server.lock:
            server.before(path, body)
            if server.is_dead:
                return
            answer = None if path in server.absent else server.answer(path, body)
        self.send_response(404 if answer is None else 200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


@contextmanager
def serving(model):
    with StandIn(model) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def without_vllm():
    """TRL's own client, with HTTP in place of NCCL, and nobody pausing between tries."""

    def connect(client, device):
        client._post(f"{client.base_url}/init_weight_transfer_engine")

    def update(client, metadata, parameters):
        client._post(f"{client.base_url}/start_weight_update")
        weights = save({name: each.clone() for name, each in parameters}).hex()
        client._post(f"{client.base_url}/update_weights", json={"weights": weights})

    replaced = {
        "trl.generation.vllm_generation.is_vllm_available": lambda: True,
        "trl.generation.vllm_client.is_vllm_available": lambda: True,
        "trl.generation.vllm_client.Retry": lambda **_: 0,
        "infotree.train.trl_seams.vllm.require": lambda *_: None,
        "infotree.agents.policies.vllm.client._PAUSES": (0,),
        "infotree.train.rollouts.weight_server._POLL": 0.01,
    }
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(VLLMClient, init_communicator=connect, update_named_params=update))
        for name, value in replaced.items():
            stack.enter_context(patch(name, value))
        yield


def make_trainer(folder, model, url, env="Toy/Counter-v0", trainer=None, **options):
    """It keeps a checkpoint of each step."""
    defaults = {"use_vllm": True, "vllm_mode": "server", "vllm_server_base_url": url, "max_steps": 3}
    defaults |= {"strategy": "flat", "num_generations": 4, "max_completion_length": 8, "entropy_coef": 0.01}
    defaults |= {"save_strategy": "steps", "save_steps": 1}
    return toys.make_trainer(folder, model, env, trainer, **defaults | options)
