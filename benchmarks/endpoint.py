"""What does training through an endpoint cost, beside the same task as an environment?

    python benchmarks/endpoint.py [--json]

The time of a call is that of OpenAI's client, with a policy that answers at once. Its peer is a bare server on the
same library that sends a fixed reply. The batch is the mean number of requests in the sampler's passes, with 128
episodes at once.
"""

import argparse
import asyncio
import json
import statistics
import threading
import time
from collections.abc import Sequence
from typing import Any

import openai
import torch
from aiohttp import web
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from infotree.agents import Agent, ChatFormat, Completion, Request, TransformersPolicy
from infotree.agents.programs.agent import ProgramAgent
from infotree.envs.adapters import TextEnv
from infotree.envs.programs.env import ProgramEnv
from infotree.search import Strategy, TreeSearch

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CALLS, TURNS, EPISODES, TASKS = 10, 4, 128, 16
CLIENT = openai.OpenAI(base_url="http://127.0.0.1/", api_key="none")


def converse(base_url: str, key: str, turns: int, seconds: list[float]) -> float:
    client = CLIENT.with_options(base_url=base_url, api_key=key)
    messages: list[Any] = [{"role": "user", "content": "Say something."}]
    for turn in range(turns):
        start = time.perf_counter()
        reply = client.chat.completions.create(model="policy", messages=messages).choices[0].message.content
        seconds += [time.perf_counter() - start] * (turn > 0)  # the first call waits for the tree to be set up
        messages += [{"role": "assistant", "content": reply}, {"role": "user", "content": "Go on."}]
    return 1.0


class Conversation:
    """The task of `converse`, as an environment."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        self.turns = 0
        return "Say something.", {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self.turns += 1
        return "Go on.", float(self.turns == TURNS), self.turns == TURNS, False, {}


class Instant:
    context_length = None

    def __init__(self, tokenizer: Any) -> None:
        self._ids = (*tokenizer.encode("Something. " * 20), tokenizer.eos_token_id)

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return [Completion(self._ids, (0.0,) * len(self._ids), (0.0,) * len(self._ids), "stop_id")] * len(requests)


def bare_server() -> str:
    message = {"role": "assistant", "content": "Something. " * 20}

    async def complete(request: web.Request) -> web.Response:
        await request.json()
        return web.json_response({"choices": [{"index": 0, "finish_reason": "stop", "message": message}]})

    async def start() -> int:
        app = web.Application()
        app.router.add_post("/v1/chat/completions", complete)
        await (runner := web.AppRunner(app)).setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return runner.addresses[0][1]

    loop = asyncio.new_event_loop()
    port = loop.run_until_complete(start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return f"http://127.0.0.1:{port}/v1"


def call_times(tokenizer: Any) -> dict[str, float]:
    """Return the median milliseconds of a call to the endpoint and to the bare server, taken in turns."""
    ours, bare, url = list[float](), list[float](), bare_server()
    env = ProgramEnv(lambda task, endpoint: converse(endpoint.base_url, endpoint.api_key, CALLS, ours), [{}])
    search = TreeSearch(ProgramAgent(Instant(tokenizer), ChatFormat(tokenizer)), Strategy.preset("flat", 1))
    for seed in range(30):
        search.grow(env, [0], seed)
        converse(url, "none", CALLS, bare)
    medians = {"endpoint_ms": 1000 * statistics.median(ours), "bare_server_ms": 1000 * statistics.median(bare)}
    return medians | {"added_ms": medians["endpoint_ms"] - medians["bare_server_ms"]}


def batch_sizes(tokenizer: Any, layers: int) -> dict[str, float]:
    """Return the mean batch and the seconds of 256 episodes, as an environment and as a program."""
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(MODEL, num_hidden_layers=layers)).float()
    chat = ChatFormat(tokenizer, range(0, len(tokenizer), 8))  # a random model then ends one turn in 8 tokens
    program = ProgramEnv(lambda task, endpoint: converse(endpoint.base_url, endpoint.api_key, TURNS, []), [{}] * TASKS)
    figures = {}
    for name, kind, env in (("env", Agent, TextEnv(Conversation(), TASKS)), ("program", ProgramAgent, program)):
        policy, sizes = TransformersPolicy(model, tokenizer, EPISODES), list[int]()
        hook = model.lm_head.register_forward_hook(lambda _, __, out, sizes=sizes: sizes.append(out.shape[:-1].numel()))
        start = time.perf_counter()
        trees = TreeSearch(kind(policy, chat), Strategy.preset("flat", 16), EPISODES).grow(env, range(TASKS))
        figures[f"{name}_seconds"] = time.perf_counter() - start
        hook.remove()
        figures[f"{name}_batch"] = sum(len(node.turn.ids) for tree in trees for node in tree.nodes) / len(sizes)
    return figures | {"batch_ratio": figures["program_batch"] / figures["env_batch"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--layers", type=int, default=6, help="of a model with SmolLM2's width and random weights")
    parser.add_argument("--json", action="store_true", help="end with one line that has all figures")
    options, tokenizer = parser.parse_args(), AutoTokenizer.from_pretrained(MODEL)
    figures = {
        name: round(value, 2)
        for name, value in (call_times(tokenizer) | batch_sizes(tokenizer, options.layers)).items()
    }
    print(json.dumps(figures) if options.json else "\n".join(f"{name}: {value}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
