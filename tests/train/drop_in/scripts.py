"""The parts of TRL scripts, a tiny model with Qwen3's template, and a sampler that makes such a model call tools."""

import asyncio
from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

from datasets import Dataset

from infotree import tool_call
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from tests.agents.families import tokenizer_of
from tests.agents.scripted import ScriptedPolicy
from tests.train import toys

END = "<|im_end|>"
OPTIONS = {
    "max_steps": 1,
    "max_grad_norm": 0.0,
    "optim": "sgd",
    "logging_steps": 1,
    "save_strategy": "no",
    "use_cpu": True,
    "bf16": False,
    "disable_tqdm": True,
    "activation_checkpointing": False,
    "num_generations": 6,
    "per_device_train_batch_size": 6,
    "gradient_accumulation_steps": 2,
    "max_completion_length": 300,
}


def model_and_tokenizer(family="qwen3"):
    tokenizer = tokenizer_of(family, eos=END)
    model = toys.make_model(tokenizer)
    model.config.max_position_embeddings = 4096
    return model, tokenizer


def make_trainer(folder, script, trainer=InfoTreeTrainer, config=InfoTreeConfig, family="qwen3", **options):
    model, tokenizer = model_and_tokenizer(family)
    return trainer(model, args=config(str(folder), **OPTIONS | options), processing_class=tokenizer, **script)


def chats(*questions, **columns):
    system = {"role": "system", "content": "Use <think> tags."}  # a token of Qwen3's, which the script means as one
    return Dataset.from_dict({"prompt": [[system, {"role": "user", "content": q}] for q in questions], **columns})


def writer(*calls, share=0.6):
    def write(context, rng):
        thought = rng.choice(["", "<think>hm</think>"])
        if calls and rng.random() < share:
            return thought + "".join(rng.choices(calls, k=rng.choice([1, 1, 2]))) + END
        return thought + "".join(rng.choices("ab 12", k=rng.choice([1, 3, 6, 9, 400]))) + END

    return write


@contextmanager
def sampling_with(write=None):
    """Without `write` the model samples. Yields what was sampled after each context."""
    samples = defaultdict(list)

    class Recorder:
        def __init__(self, policy):
            self.policy, self.context_length = policy, policy.context_length

        def generate(self, requests):
            completions = self.policy.generate(requests)
            for request, completion in zip(requests, completions, strict=True):
                samples[tuple(request.prompt_ids)].append(list(completion.ids))
            return completions

    @contextmanager
    def policy_of(trainer, real=InfoTreeTrainer._local_policy):
        with real(trainer) as policy:
            yield Recorder(ScriptedPolicy(trainer.text_tokenizer, write, 4096) if write else policy)

    with patch.object(InfoTreeTrainer, "_local_policy", policy_of):
        yield samples


def length(completion_ids, **_):
    return [len(ids) % 7 / 7 for ids in completion_ids]


def halve(n: int) -> int:
    """Halve.

    Args:
        n: Even.
    """
    if n % 2:
        raise ValueError("odd")
    return n // 2


async def invert(n: int) -> float:
    """Invert.

    Args:
        n: Not 0.
    """
    await asyncio.sleep(0)
    return 1 / n


class Tally:
    def __init__(self):
        self.log = []  # which reset does not empty

    def reset(self, goal=3, **_):
        self.goal, self.total = goal, 0
        return f" Reach {goal}."

    def add(self, n: int) -> int:
        """Add.

        Args:
            n: How much.
        """
        self.log.append(n)
        self.total += n
        return self.total

    def get_reward(self):
        return -abs(self.total - self.goal) / 4


ADDS = [tool_call("add", n=1), tool_call("add", n=2)]
