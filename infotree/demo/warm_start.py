"""A small transformer and its tokenizer, built from scratch and trained to imitate demonstrations."""

import random
from collections.abc import Sequence
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from tqdm.auto import trange
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, get_cosine_schedule_with_warmup

from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.chat.template import Tools
from infotree.demo.demonstrations import Demonstration

_END = "<|end|>"
_ROLES = ["<|system|>", "<|user|>", "<|assistant|>", "<|tool|>"]
_TEMPLATE = (
    "{% if tools %}<|system|>{{ tools | map(attribute='function.name') | join(' ') }}<|end|>{% endif %}"
    "{% for message in messages %}<|{{ message.role }}|>{{ message.content }}"
    "{% for call in message.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    "<|end|>{% endfor %}{% if add_generation_prompt %}<|assistant|>{% endif %}"
)


def build_tokenizer(demonstrations: Sequence[Demonstration]) -> Any:
    """Train a byte-level BPE tokenizer on the demonstrations.

    It merges across spaces, so that common phrases are single tokens and episodes are short.
    """
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Digits(individual_digits=True),
            pre_tokenizers.Split(":", "merged_with_previous"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    backend.decoder = decoders.ByteLevel()
    texts = [text for d in demonstrations for text in (d.prompt, d.answer, *(t for call in d.calls for t in call))]
    trainer = trainers.BpeTrainer(
        vocab_size=2000,
        special_tokens=[_END, *_ROLES],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    backend.train_from_iterator([*texts, "python"], trainer)
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=_END, pad_token=_END, chat_template=_TEMPLATE)


def build_model(tokenizer: Any) -> Any:
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=96,
        intermediate_size=192,
        num_hidden_layers=2,
        num_attention_heads=4,
        max_position_embeddings=512,
        bos_token_id=None,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=None,
    )
    return LlamaForCausalLM(config)


def imitate(
    model: Any, tokenizer: Any, demonstrations: Sequence[Demonstration], tools: Tools, steps: int, seed: int
) -> None:
    """Train the model on the teacher's turns by supervised learning."""
    chat = ChatFormat(tokenizer)
    examples = [_example(demonstration, tokenizer, chat, tools) for demonstration in demonstrations]
    fine_tune(model, examples, steps, random.Random(seed))


def fine_tune(model: Any, examples: Sequence[tuple[torch.Tensor, ...]], steps: int, generator: random.Random) -> None:
    """Train the model with cross-entropy on examples, each a pair of input ids and labels.

    A label is a token id, -100 for a position to ignore, or a probability for every token in the vocabulary.
    """
    optimizer = torch.optim.AdamW(model.parameters(), lr=4e-3, betas=(0.9, 0.98), fused=True)
    schedule = get_cosine_schedule_with_warmup(optimizer, steps // 20, steps)
    model.train()
    for _ in trange(steps, desc="Warm start", mininterval=1, disable=None):
        ids, labels = (
            torch.nn.utils.rnn.pad_sequence(list(column), batch_first=True, padding_value=pad)
            for column, pad in zip(zip(*generator.choices(examples, k=24), strict=True), (0, -100), strict=True)
        )
        hidden = model.model(input_ids=ids, use_cache=False).last_hidden_state[:, :-1]
        taught = (labels[:, 1:] != -100).reshape(*hidden.shape[:2], -1)[..., 0]
        torch.nn.functional.cross_entropy(model.lm_head(hidden[taught]), labels[:, 1:][taught]).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


def _example(
    demonstration: Demonstration, tokenizer: Any, chat: ChatFormat, tools: Tools
) -> tuple[torch.Tensor, torch.Tensor]:
    ids = list(chat.prompt(demonstration.prompt, tools))
    labels = [-100] * len(ids)
    for action, observation in [*demonstration.calls, (demonstration.answer, None)]:
        turn = tokenizer.encode(action + _END)
        between = () if observation is None else chat.between(turn, [("python", observation)])
        ids += [*turn, *between]
        labels += turn + [-100] * len(between)
    return torch.tensor(ids), torch.tensor(labels)
