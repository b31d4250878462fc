"""A model of random weights whose heads are wide enough for vLLM, and the exact figures to hold vLLM against."""

import itertools
import json
import string

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from infotree.search import load_trees
from tests.train import toys

WORDS = [*toys.WORDS, *string.ascii_uppercase]  # more than the 20 that vLLM reports
CONTEXT = 8192
SYSTEM_PROMPT = "ab0123" * 25  # longer than a block of the prefix cache


_graded = itertools.count()


class CoinEnv(toys.CounterEnv):
    """Every other answer wins. That cannot be learnt, so trees stay mixed."""

    def grade(self, task, answer):
        return next(_graded) % 2 == 0


def save_model(folder):
    tokenizer = toys.make_tokenizer(WORDS)
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
    ids = {"vocab_size": len(tokenizer), "bos_token_id": None, "eos_token_id": tokenizer.eos_token_id}
    config = AutoConfig.for_model(
        "llama", initializer_range=0.15, max_position_embeddings=CONTEXT, tie_word_embeddings=True, **sizes, **ids
    )
    model = AutoModelForCausalLM.from_config(config)
    # As in real checkpoints. A server applies these to any request that does not say otherwise.
    model.generation_config.update(do_sample=True, top_k=3, top_p=0.5, min_p=0.2, repetition_penalty=1.5)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def load(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


@torch.no_grad()
def distributions(model, ids, temperature=1.0):
    """The log-probabilities of each next token."""
    return (model(input_ids=torch.tensor([ids])).logits[0] / (temperature or 1.0)).log_softmax(-1)


def widest_gap(model, trees, temperature=1.0):
    """The most that a sampled token's recorded log-probability differs from the model's."""
    gaps = []
    for tree in trees:
        for leaf in tree.leaves:
            ids, sampled, logprobs = tree.tokens(leaf)
            exact = distributions(model, ids, temperature)
            gaps += [abs(exact[i - 1, ids[i]].item() - logprobs[i]) for i in range(len(ids)) if sampled[i]]
    return max(gaps)


def make_trainer(folder, model, url=None, trainer=None, env=None, **options):
    """With vLLM at this address, or else colocated. Each update moves log-probabilities by whole nats."""
    defaults = {"use_vllm": True, "system_prompt": SYSTEM_PROMPT, "max_completion_length": 48, "prompts_per_step": 3}
    options = defaults | options
    options |= {"vllm_mode": "server", "vllm_server_base_url": url} if url else {}
    return toys.make_trainer(folder, model, env or CoinEnv(), {"processing_class": None} | (trainer or {}), **options)


def trees_of(folder, step):
    return [tree for path in sorted(folder.glob(f"step-{step:06}-*.jsonl")) for tree in load_trees(path)]


def versions(run, model, steps, folder="trees"):
    """The version that each step's trees name. Their tokens must have the log-probabilities of those weights alone."""
    weights = {0: model} | {int(path.name.partition("-")[2]): path for path in run.glob("checkpoint-*")}
    weights, named = {version: load(path) for version, path in weights.items()}, []
    for step in steps:
        trees = trees_of(run / folder, step)
        (version,) = {tree.step if tree.weights_version is None else tree.weights_version for tree in trees}
        assert [other for other, loaded in weights.items() if widest_gap(loaded, trees) < 1e-3] == [version]
        assert not any(tree.dropped or tree.errors for tree in trees)
        named.append(version)
    return named


def answers(folder):
    """Write a file of demonstrations that win the toy counter's tasks."""
    lines = [{"task_id": n, "messages": [{"role": "assistant", "content": "aa"}]} for n in range(3)]
    (path := folder / "answers.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path
