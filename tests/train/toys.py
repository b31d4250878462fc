"""A model small enough to train in a test. A whole tool call is one token, so even random weights play episodes."""

import re

import gymnasium
import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast, TrainerCallback

from infotree import Task, ToolEnv, tool, tool_call
from infotree.train import InfoTreeConfig, InfoTreeTrainer

END = "<|end|>"
WORDS = ["?", "a", "b", "0", "1", "2", "3", tool_call("add", n=1), tool_call("add", n=2)]
TEMPLATE = (
    "{% if tools %}{{ tools | map(attribute='function.name') | join }}{% endif %}"
    "{% for message in messages %}{{ message.content }}"
    "{% for call in message.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    "<|end|>{% endfor %}{% if add_generation_prompt %}b{% endif %}"
)


def make_tokenizer(words=WORDS):
    backend = Tokenizer(models.WordLevel({word: i for i, word in enumerate([*words, END])}, unk_token="?"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex(r"<tool_call>.*?</tool_call>|[\s\S]"), "isolated")
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=END, pad_token=END, chat_template=TEMPLATE)


def make_model(tokenizer, family="qwen2", seed=0):
    torch.manual_seed(seed)
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 1024}
    if family != "gpt2":
        sizes |= {"intermediate_size": 48, "num_key_value_heads": 2}
    ids = {"vocab_size": len(tokenizer), "bos_token_id": None, "eos_token_id": tokenizer.eos_token_id}
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(family, initializer_range=0.08, **sizes, **ids))


def save_model(folder, family="llama", words=WORDS):
    tokenizer = make_tokenizer(words)
    make_model(tokenizer, family).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


class CounterEnv(ToolEnv):
    """Prompts of unequal length. An episode wins if its count and its answer's a's add up to an even number."""

    def load_tasks(self):
        return [Task(id=str(i), prompt="ab"[i % 2] * (1 + 3 * i)) for i in range(self.data or 6)]

    def setup(self, task):
        self.count = 0

    @tool
    def add(self, n: int) -> str:
        """Add to the counter.

        Args:
            n: How much to add.
        """
        self.count += n
        return str(self.count % 4)

    def grade(self, task, answer):
        return (self.count + len(re.findall("a", answer))) % 2 == 0


gymnasium.register("Toy/Counter-v0", CounterEnv)


def make_config(output_dir, **options):
    defaults = {
        "max_steps": 1,
        "prompts_per_step": 2,
        "max_completion_length": 96,
        "learning_rate": 1e-2,
        "lr_scheduler_type": "constant",
        "logging_steps": 1,
        "save_strategy": "no",
        "use_cpu": True,
        "repeatable_trees": True,
        "disable_tqdm": True,
    }
    return InfoTreeConfig(output_dir=str(output_dir), **defaults | options)


def make_trainer(output_dir, model=None, env="Toy/Counter-v0", trainer=None, **options):
    """`options` go to the config, and `trainer` holds more arguments of the trainer."""
    tokenizer = make_tokenizer()
    model = make_model(tokenizer) if model is None else model
    arguments = {"processing_class": tokenizer} | (trainer or {})
    return InfoTreeTrainer(model, env, make_config(output_dir, **options), **arguments)


class Gradients(TrainerCallback):
    """Keeps each step's gradient as one vector."""

    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **_):
        gradients = [p.grad for p in model.parameters() if p.grad is not None]
        self.steps.append(torch.cat([getattr(each, "full_tensor", each.detach)().flatten() for each in gradients]))


def train_for_gradients(trainer, resume=False):
    gradients = Gradients()
    trainer.add_callback(gradients)
    trainer.train(resume)
    return gradients.steps


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])
