"""Milliseconds for one sampling pass of a two-layer model: ours, transformers' two ways, and vLLM's CPU build.

    PYTHONPATH=. .venv-vllm/bin/python benchmarks/sampling_pass.py [--json]

All write equally many tokens after short prompts, so a pass costs little but its fixed part. "The model alone" is its
forward pass with its own cache, without choosing tokens: no sampler that calls the model can be faster.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from tests.vllm import serving  # noqa: F401  # sets vLLM's variables

# isort: split
import torch
from step_time_workload import Workload, build_model, build_tokenizer
from transformers import ContinuousBatchingConfig, GenerationConfig
from vllm import LLM, SamplingParams

from infotree.agents import Request, TransformersPolicy

PROMPT, TOKENS, ROUNDS, BATCHES = 16, 100, 5, (1, 32)
Prompts = list[list[int]]


@torch.no_grad()
def model_alone(model: Any, prompts: Prompts) -> int:
    ids = torch.tensor(prompts)
    cache = model(ids, logits_to_keep=1).past_key_values
    for _ in range(TOKENS - 1):
        model(ids[:, :1], past_key_values=cache)
    return len(prompts) * (cache.get_seq_length() - PROMPT + 1)


def ours(policy: TransformersPolicy, prompts: Prompts) -> int:
    requests = [Request(tuple(ids), TOKENS, seed, stop_strings=("</never>",)) for seed, ids in enumerate(prompts)]
    return sum(len(completion.ids) for completion in policy.generate(requests))


def generate(model: Any, config: GenerationConfig, prompts: Prompts) -> int:
    return model.generate(torch.tensor(prompts), config)[:, PROMPT:].numel()


def continuous_batching(model: Any, config: GenerationConfig, prompts: Prompts) -> int:
    sizes = ContinuousBatchingConfig(page_size=32, num_blocks=256, max_batch_tokens=512)
    outputs = model.generate_batch(prompts, config, sizes, progress_bar=False, persistent_manager=True)
    return sum(len(output.generated_tokens) for output in outputs.values())


def vllm(engine: LLM, prompts: Prompts) -> int:
    settings = SamplingParams(max_tokens=TOKENS, ignore_eos=True, logprobs=0, detokenize=False)
    outputs = engine.generate([{"prompt_token_ids": ids} for ids in prompts], settings, use_tqdm=False)
    return sum(len(output.outputs[0].token_ids) for output in outputs)


def milliseconds(samplers: dict[str, Callable[[Prompts], int]], batch: int) -> dict[str, float]:
    """Return each sampler's fastest round. They take turns, on new prompts each time."""
    fastest = dict.fromkeys(samplers, float("inf"))
    for _ in range(ROUNDS):
        prompts = torch.randint(300, 3000, (batch, PROMPT)).tolist()
        for name, sample in samplers.items():
            start, written = time.perf_counter(), sample(prompts)
            fastest[name] = min(fastest[name], round(1000 * (time.perf_counter() - start) / TOKENS, 2))
            if written != batch * TOKENS:
                raise RuntimeError(f"{name} wrote {written} tokens, and not {batch * TOKENS}.")
    return fastest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--json", action="store_true", help="end with one line that has all figures")
    options, tokenizer = parser.parse_args(), build_tokenizer()
    new_model = partial(build_model, tokenizer, Workload(500, 60), 128, 2)  # continuous batching changes its model
    config = GenerationConfig(max_new_tokens=TOKENS, do_sample=True, top_k=0, eos_token_id=-1, pad_token_id=0)
    with tempfile.TemporaryDirectory() as folder:
        for part in (new_model(), tokenizer):
            part.save_pretrained(folder)
        engine = LLM(folder, dtype="float32", enforce_eager=True, max_model_len=512)
    torch.set_num_threads(len(os.sched_getaffinity(0)))  # vLLM has set its own number
    samplers = {
        "the model alone": partial(model_alone, new_model().eval()),
        "infotree": partial(ours, TransformersPolicy(new_model(), tokenizer)),
        "generate": partial(generate, new_model().eval(), config),
        "continuous batching": partial(continuous_batching, new_model().eval(), config),
        "vllm": partial(vllm, engine),
    }
    results = {batch: milliseconds(samplers, batch) for batch in BATCHES}
    for batch, times in results.items():
        print(f"{batch} at once:", ", ".join(f"{name} {each} ms" for name, each in times.items()))
    if options.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
