"""The estimate of `infotree doctor` beside the memory that a run's tensors really take. `-s` prints the ratios."""

import gc
import itertools

import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from infotree.agents import Request, TransformersPolicy
from infotree.train import script
from infotree.train.memory.estimate import tensors, total
from infotree.train.memory.report import workload_of
from infotree.train.packing.rows import Row
from tests.train import toys

PROMPT = 32


def peak_of(work, device):
    gc.collect()
    if device.type == "cuda":
        work()  # cuBLAS keeps a workspace from its first use, which would outweigh so small a model
        gc.collect()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [each for each in profile.profiler.kineto_results.events() if each.name() == "[memory]"]
    return max(itertools.accumulate(each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())))


@pytest.fixture
def flags(tmp_path, monkeypatch, device):
    """A model with the proportions of a real one. TRL's tile of logits shrinks with it."""
    monkeypatch.setattr("trl.trainer.utils._CHUNKED_LOGPROB_CHUNK_SIZE", 256)
    tokenizer = toys.make_tokenizer()
    sizes = {"hidden_size": 128, "intermediate_size": 640, "num_attention_heads": 4, "num_key_value_heads": 2}
    config = AutoConfig.for_model("qwen2", num_hidden_layers=6, vocab_size=2048, **sizes)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    run = f"--model_name_or_path {tmp_path} --output_dir {tmp_path}/run --env Toy/Counter-v0 --save_strategy no"
    return f"{run} --use_cpu {device.type == 'cpu'} --disable_tqdm true --bf16 false --max_steps 2".split()


def check(plan, phase, measured):
    ratio = total(tensors(plan)[phase]) / measured
    print(f"\nestimate / measured = {ratio:.2f}")
    assert 0.9 < ratio < 1.3  # the allowance for CUDA is a tenth


@pytest.mark.parametrize(
    ("more", "tokens"),
    [
        ("", 128),
        ("", 1024),
        ("--activation_checkpointing false", 512),
        ("--beta 0.1 --optim sgd", 128),
        ("--bf16 true", 512),
        ("--use_peft", 512),
        ("--use_peft --lora_target_modules all-linear --bf16 true", 1024),
    ],
)
@pytest.mark.slow
def test_the_update(flags, device, more, tokens):
    flags += f"{more} --max_tokens_per_batch {tokens} --max_completion_length {128 - PROMPT}".split()
    texts = np.random.default_rng(0).integers(2048, size=(2 * tokens // 128, 128))  # two full micro-batches
    rows = [Row(ids, np.arange(PROMPT, 128), np.zeros(128 - PROMPT, np.float32), 1.0, n) for n, ids in enumerate(texts)]

    def train():
        trainer = script.build_trainer(flags)
        trainer.roll_out = lambda _: [rows]
        if device.type == "cpu":  # weights that are mapped from their file would go uncounted
            for model in filter(None, [trainer.model, trainer.ref_model]):
                for parameter in model.parameters():
                    parameter.data = parameter.data.clone()
        trainer.train()

    check(workload_of(flags, 1, 24, None, PROMPT), "update", peak_of(train, device))


@pytest.mark.slow
def test_the_sampler(flags, tmp_path, device):
    flags += ["--rollout_batch_size", "16", "--max_completion_length", "2", "--optim", "sgd"]
    prompts = np.random.default_rng(0).integers(2048, size=(48, 510)).tolist()

    def sample():
        model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(tmp_path)).to(device)
        requests = [Request(tuple(prompt), max_tokens=2, seed=0) for prompt in prompts]
        TransformersPolicy(model, toys.make_tokenizer(), 16).generate(requests)

    check(workload_of(flags, 1, 24, None, 510), "sampling", peak_of(sample, device))
