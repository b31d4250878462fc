"""The update on packed trees beside the same update on rows, in turns in one run.

python benchmarks/packing.py [--long | --hybrid] [--json]

With --long, the update on 16 leaves under one long prefix, beside that on a single path with the model's own attention.
With --hybrid, that update on a tiny Qwen3.5 beside padded rows, and the tokens that are read to sample 16 leaves.
"""

import argparse
import json
import statistics
import time
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, Qwen2Config, Qwen3_5TextConfig
from trl.trainer.utils import add_fused_lm_head

from infotree.agents import Request, TransformersPolicy
from infotree.agents.policy import complete_all
from infotree.train.packing.layout import Layout
from infotree.train.packing.rows import Row, split_packed, split_padded

VOCABULARY, TURNS, RESULT = 4000, 3, 10  # RESULT: the tokens of a tool's output
LEAF = 200


def tree(prompt: int, turn: int, leaves: int) -> list[Row]:
    """Three quarters of the leaves start at the root. The others start in pairs after a first or second turn."""
    rng = np.random.default_rng(0)
    length, first = prompt + TURNS * (turn + RESULT) - RESULT, leaves * 3 // 4
    ids = rng.integers(VOCABULARY, size=(leaves, length))
    ids[:, :prompt] = ids[0, :prompt]
    for pair, leaf in enumerate(range(first, leaves, 2)):
        shared = prompt + (1 + pair % 2) * (turn + RESULT)
        ids[leaf : leaf + 2, :shared] = ids[pair, :shared]
    trained = np.array([place for place in range(prompt, length) if (place - prompt) % (turn + RESULT) < turn])
    return [Row(row, trained, np.zeros(len(trained), np.float32), 1.0) for row in ids]


def broom(prefix: int, leaves: int) -> list[Row]:
    """Leaves of `LEAF` trained tokens, which share the prefix and nothing else."""
    ids = np.random.default_rng(0).integers(VOCABULARY, size=(leaves, prefix + LEAF))
    ids[:, :prefix], ids[:, prefix] = ids[0, :prefix], np.arange(leaves)
    return [Row(row, prefix + np.arange(LEAF), np.zeros(LEAF, np.float32), 1.0) for row in ids]


def update(model: Any, rows: list[Row], pack: bool) -> float:
    model.zero_grad()
    start = time.perf_counter()
    for batch in (split_packed if pack else split_padded)(rows, 8 * len(rows[0].ids)):
        layout = Layout(batch, pack, model.device)
        with layout.in_use(model):
            (layout.score(model).logprobs.mean() * len(batch) / len(rows)).backward()
    float(next(model.parameters()).grad.sum())  # waits for a GPU
    return time.perf_counter() - start


def peak_megabytes(model: Any, rows: list[Row], pack: bool) -> float:
    """The most that an update has allocated at once. That includes its gradients, but not the weights."""
    model.zero_grad()
    if model.device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        update(model, rows, pack)
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        update(model, rows, pack)
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    return float(np.cumsum([event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())]).max()) / 1e6


def timed_gradient(model: Any, rows: list[Row], pack: bool) -> tuple[float, torch.Tensor]:
    return update(model, rows, pack), torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def long_prefix(model: Any, prefix: int, rounds: int) -> dict[str, Any]:
    rows = broom(prefix, 16)
    times = [(update(model, rows, True), update(model, rows[:1], False)) for _ in range(rounds)]
    seconds, path_seconds = map(statistics.median, zip(*times, strict=True))
    memory, path_memory = peak_megabytes(model, rows, True), peak_megabytes(model, rows[:1], False)
    doubled = peak_megabytes(model, broom(2 * prefix, 16), True)
    packed, plain = (timed_gradient(model, rows[:3], pack)[1] for pack in (True, False))  # three, since rows are slow
    figures = {
        "seconds": seconds,
        "path_seconds": path_seconds,
        "megabytes": memory,
        "path_megabytes": path_memory,
        "token_ratio": Layout(rows, True, model.device).tokens / len(rows[0].ids),
        "time_ratio": seconds / path_seconds,
        "memory_ratio": memory / path_memory,
        "memory_growth": doubled / memory,
    }
    results = {name: round(value, 3) for name, value in figures.items()}
    results["gradient_gap"] = float((packed - plain).norm() / plain.norm())
    print(*(f"{name}: {value:.4g}" for name, value in results.items()), sep="\n")
    return results


def sampled_tokens(model: Any, prefix: int) -> dict[str, int]:
    """Count the tokens that enter the model while 12 episodes are played, and then 4 forks after a first turn."""
    stream, read, texts = TransformersPolicy(model, None).stream(), [], []

    def play(prompts: list[tuple[int, ...]], turns: int) -> list[tuple[int, ...]]:
        for _ in range(turns):
            requests = [Request(prompt, 20, seed=len(texts) + n) for n, prompt in enumerate(prompts)]
            played = [
                (*prompt, *turn.ids) for prompt, turn in zip(prompts, complete_all(stream, requests), strict=True)
            ]
            texts.extend(text[:-1] for text in played)  # the last token is sampled, and not read
            prompts = [(*text, *range(RESULT)) for text in played]
        return prompts

    with model.get_input_embeddings().register_forward_pre_hook(lambda _, args: read.append(args[0].numel())):
        after_one = play([tuple(broom(prefix, 1)[0].ids[:prefix].tolist())] * 12, 1)
        play(after_one, TURNS - 1)
        play(after_one[:4], TURNS - 1)
    distinct = prefix + len({text[prefix:end] for text in texts for end in range(prefix + 1, len(text) + 1)})
    return {"tokens_read": sum(read), "distinct_tokens": distinct, "tokens_of_all_turns": sum(map(len, texts))}


def hybrid(model: Any, prefix: int, rounds: int) -> dict[str, Any]:
    rows = broom(prefix, 16)
    runs = [(*timed_gradient(model, rows, True), *timed_gradient(model, rows, False)) for _ in range(rounds)]
    times, (packed, *_), row_times, (plain, *_) = zip(*runs, strict=True)
    seconds, row_seconds = statistics.median(times), statistics.median(row_times)
    results = {"seconds": seconds, "row_seconds": row_seconds, "speedup": row_seconds / seconds}
    results |= {"gradient_gap": float((packed - plain).norm() / plain.norm())} | sampled_tokens(model, prefix)
    print(*(f"{name}: {value:.6g}" for name, value in results.items()), sep="\n")
    return results


def make_model(is_hybrid: bool) -> Any:
    sizes: dict[str, Any] = {"vocab_size": VOCABULARY, "num_hidden_layers": 4}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2}
    if not is_hybrid:
        return AutoModelForCausalLM.from_config(Qwen2Config(hidden_size=256, intermediate_size=1024, **sizes))
    sizes |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 32}
    sizes |= {"hidden_size": 128, "intermediate_size": 384, "head_dim": 32, "linear_value_head_dim": 32}
    model = AutoModelForCausalLM.from_config(Qwen3_5TextConfig(**sizes))  # three linear layers to one of attention
    for name, parameter in model.named_parameters():
        if name.endswith("A_log"):  # or a state would last a token or two, and a wrong one leave the gradient right
            torch.nn.init.constant_(parameter, -4.0)
    return model


def against_rows(model: Any, rounds: int) -> dict[str, Any]:
    results = {}
    for prompt, turn, leaves in ((500, 60, 16), (200, 250, 16), (500, 60, 64)):
        rows = tree(prompt, turn, leaves)
        times = [(update(model, rows, True), update(model, rows, False)) for _ in range(rounds)]
        packed, plain = map(statistics.median, zip(*times, strict=True))
        name = f"prompt {prompt}, turns {turn}, leaves {leaves}"
        results[name] = {"packed": round(packed, 3), "rows": round(plain, 3), "speedup": round(plain / packed, 2)}
        print(name, results[name])
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--long", action="store_true", help="a long shared prefix, beside a single path")
    modes.add_argument("--hybrid", action="store_true", help="a long shared prefix on Qwen3.5, beside padded rows")
    parser.add_argument("--prefix", type=int, help="its tokens: by default 8000, or 1500 with --hybrid")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    prefix = (1500 if options.hybrid else 8000) if options.prefix is None else options.prefix
    if min(options.rounds, prefix) < 1:
        parser.error("rounds and prefix must be 1 or more.")
    model = make_model(options.hybrid)
    add_fused_lm_head(model.to("cuda" if torch.cuda.is_available() else "cpu"))
    update(model, tree(50, 10, 16), True)
    if options.long or options.hybrid:
        results = (hybrid if options.hybrid else long_prefix)(model, prefix, options.rounds)
    else:
        results = against_rows(model, options.rounds)
    if options.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
