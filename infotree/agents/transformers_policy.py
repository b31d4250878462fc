"""A policy that samples from a transformers model."""

import inspect
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from infotree.agents.policy import Completion, Request


class TransformersPolicy:
    """Samples from the model's whole distribution, and reports each token's exact log-probability and entropy.

    It does not call `model.generate`, which applies the checkpoint's own top-k and penalties, has one temperature,
    length and seed for the batch, and would keep every step's logits for the entropies.
    """

    def __init__(self, model: Any, tokenizer: Any, batch_size: int = 128) -> None:
        if batch_size < 1:
            raise ValueError(f"batch_size must be 1 or more, not {batch_size}.")
        self.model = model
        self.tokenizer = tokenizer
        self.batch_size = batch_size
        self.context_length: int | None = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        base = model.get_base_model() if hasattr(model, "get_base_model") else model  # under a PEFT wrapper
        self._accepted = set(inspect.signature(type(base).forward).parameters)
        self._cache_name = "cache" if "cache" in self._accepted else "past_key_values"  # its name in older releases
        if self._cache_name not in self._accepted:
            raise ValueError(f"{type(base).__name__} has no key-value cache, which TransformersPolicy needs.")

    @classmethod
    def load(cls, name: str, batch_size: int = 128) -> "TransformersPolicy":
        """The model or LoRA adapter of this name or folder, on the GPUs if there are any."""
        from transformers import AutoModelForCausalLM, AutoTokenizer

        options = {"device_map": "auto", "dtype": "auto"} if torch.cuda.is_available() else {"dtype": torch.float32}
        model = AutoModelForCausalLM.from_pretrained(name, **options)
        return cls(model, AutoTokenizer.from_pretrained(name), batch_size)

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        rows = [_Row(request, random.Random(request.seed)) for request in requests]
        by_length = sorted(rows, key=lambda row: (len(row.request.prompt_ids), row.request.prompt_ids))
        modes = [(module, module.training) for module in self.model.modules()]  # a frozen part may be in eval mode
        self.model.eval()
        try:
            with torch.no_grad():
                for start in range(0, len(rows), self.batch_size):
                    self._decode(by_length[start : start + self.batch_size])
        finally:
            for module, training in modes:
                module.training = training
        return [Completion(tuple(r.ids), tuple(r.logprobs), tuple(r.entropies), r.finish) for r in rows]

    def _decode(self, rows: list["_Row"]) -> None:
        device = self.model.device
        prompts = {ids: i for i, ids in enumerate(dict.fromkeys(row.request.prompt_ids for row in rows))}
        width = max(map(len, prompts))
        ids = torch.tensor([(0,) * (width - len(p)) + p for p in prompts], device=device)
        mask = torch.tensor([[0] * (width - len(p)) + [1] * len(p) for p in prompts], device=device)
        logits, cache = self._forward(ids, mask, None)

        # Siblings share a prompt: it is read once, and its cache is copied for each.
        source = torch.tensor([prompts[row.request.prompt_ids] for row in rows], device=device)
        cache.reorder_cache(source)
        logits, mask = logits[source], mask[source]

        while True:
            temperatures = torch.tensor([row.request.temperature for row in rows], device=device)
            draws = torch.tensor([row.rng.random() for row in rows], device=device)
            tokens, logprobs, entropies = sample(logits, temperatures, draws)
            for row, *sampled in zip(rows, tokens.tolist(), logprobs.tolist(), entropies.tolist(), strict=True):
                row.add(self.tokenizer, *sampled)
            live = [i for i, row in enumerate(rows) if row.finish is None]
            if not live:
                return
            if len(live) < len(rows):
                keep = torch.tensor(live, device=device)
                cache.reorder_cache(keep)
                rows, tokens, mask = [rows[i] for i in live], tokens[keep], mask[keep]
            mask = torch.nn.functional.pad(mask, (0, 1), value=1)
            logits, cache = self._forward(tokens[:, None], mask, cache)

    def _forward(self, ids: torch.Tensor, mask: torch.Tensor, cache: Any) -> tuple[torch.Tensor, Any]:
        # Positions skip the padding on the left, or a model with learned positions would read another text.
        optional = {"position_ids": (mask.cumsum(-1) - 1).clamp(min=0)[:, -ids.size(1) :], "logits_to_keep": 1}
        output = self.model(
            input_ids=ids,
            attention_mask=mask,
            use_cache=True,
            **{self._cache_name: cache},
            **{name: value for name, value in optional.items() if name in self._accepted},
        )
        return output.logits[:, -1].to(ids.device), getattr(output, self._cache_name)


def sample(
    logits: torch.Tensor, temperatures: torch.Tensor, draws: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each row's token, log-probability and entropy, from a uniform draw in [0, 1]. Greedy rows are scored at 1."""
    greedy = temperatures == 0
    logprobs = torch.log_softmax(logits.float() / temperatures.masked_fill(greedy, 1.0)[:, None], dim=-1)
    probabilities = logprobs.exp()
    cumulative = probabilities.cumsum(-1)
    if not cumulative[:, -1].isfinite().all():
        raise FloatingPointError("The model's logits are not finite. Its weights have diverged, or overflow the dtype.")
    # The first token whose cumulative share reaches a target in (0, total] cannot have a probability of 0.
    targets = draws.clamp(min=1e-30)[:, None] * cumulative[:, -1:]
    tokens = torch.searchsorted(cumulative, targets)[:, 0]
    if greedy.any():
        tokens = torch.where(greedy, logprobs.argmax(-1), tokens)
    entropies = -(probabilities * logprobs.clamp(min=-1e4)).sum(-1)
    return tokens, logprobs.gather(1, tokens[:, None])[:, 0], entropies


@dataclass
class _Row:
    request: Request
    rng: random.Random
    ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    entropies: list[float] = field(default_factory=list)
    finish: Any = None

    def add(self, tokenizer: Any, token: int, logprob: float, entropy: float) -> None:
        self.ids.append(token)
        self.logprobs.append(logprob)
        self.entropies.append(entropy)
        if token in self.request.stop_ids:
            self.finish = "stop_id"
        elif self.request.stop_strings and self._completes_a_stop_string(tokenizer):
            self.finish = "stop_string"
        elif len(self.ids) >= self.request.max_tokens:
            self.finish = "length"

    def _completes_a_stop_string(self, tokenizer: Any) -> bool:
        stops = self.request.stop_strings
        tail = self.ids[-max(len(stop.encode()) for stop in stops) - 1 :]  # a token holds a byte or more
        text = tokenizer.decode(tail)
        return any(stop in text for stop in stops)
