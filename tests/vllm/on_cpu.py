"""The two stand-ins that let vLLM's CPU build take new weights. A GPU needs neither."""

import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from vllm.model_executor.layers import utils


def _plain_linear(layer, remove_weight):
    layer.cpu_linear = torch.nn.functional.linear


# The CPU back end packs each linear layer's weight once, and would not see later ones.
utils.dispatch_cpu_unquantized_gemm = _plain_linear


class WeightsFromFile:
    """An extension of the server's worker. Importing it there also replaces the function above."""

    def load_weights_file(self, path):
        self.model_runner.model.load_weights(load_file(path).items())


def send_weights_by_file():
    """TRL sends weights to a server by NCCL, which needs CUDA. This replaces that transport, and nothing else."""
    from trl.generation.vllm_client import VLLMClient

    def update_named_params(client, metadata, named_params):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "weights.safetensors"))
            save_file({name: tensor.clone() for name, tensor in named_params}, path)
            client._post(f"{client.base_url}/collective_rpc", json={"method": "load_weights_file", "args": [path]})

    VLLMClient.init_communicator = lambda client, device: None
    VLLMClient.update_named_params = update_named_params
