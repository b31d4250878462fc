"""Unfinished completions, and the sampling of their next tokens from a model's logits."""

import random
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch

from infotree.agents.policies.transformers.path_attention import without_cudnn_attention
from infotree.agents.policy import Completion, Request
from infotree.errors import DivergedError

_pieces: WeakKeyDictionary[Any, dict[int, str]] = WeakKeyDictionary()  # the text of each token, by tokenizer


class Draft:
    def __init__(self, request: Request, tokenizer: Any) -> None:
        if not request.prompt_ids:
            raise ValueError("A request needs a prompt of one token or more.")
        self.request, self._tokenizer = request, tokenizer
        self._pieces = _pieces.setdefault(tokenizer, {}) if request.stop_strings else {}
        self.rng = random.Random(request.seed)
        self.ids: list[int] = []
        self._logprobs: list[float] = []
        self._entropies: list[float] = []
        self.finish: Any = None

    def add(self, token: int, logprob: float, entropy: float) -> None:
        self.ids.append(token)
        self._logprobs.append(logprob)
        self._entropies.append(entropy)
        if token in self.request.stop_ids:
            self.finish = "stop_id"
        elif self.request.stop_strings and self._completes_a_stop_string():
            self.finish = "stop_string"
        elif len(self.ids) >= self.request.max_tokens:
            self.finish = "length"

    def completion(self) -> Completion:
        return Completion(tuple(self.ids), tuple(self._logprobs), tuple(self._entropies), self.finish)

    def _completes_a_stop_string(self) -> bool:
        stops, token = self.request.stop_strings, self.ids[-1]
        if (piece := self._pieces.get(token)) is None:
            piece = self._pieces[token] = self._tokenizer.decode([token])
        # Decoding is slow, so most tokens are ruled out first. Alone, a token may lose a space or half a character.
        if all("!" <= stop[-1:] <= "~" and stop[-1] not in piece for stop in stops):
            return False
        tail = self.ids[-max(len(stop.encode()) for stop in stops) - 1 :]  # a token holds a byte or more
        text = self._tokenizer.decode(tail)
        return any(stop in text for stop in stops)


def extend(drafts: Sequence[Draft], logits: torch.Tensor) -> torch.Tensor:
    """Sample one more token for each draft, from its own row of `logits`, and return the tokens."""
    temperatures = torch.tensor([draft.request.temperature for draft in drafts], device=logits.device)
    draws = torch.tensor([draft.rng.random() for draft in drafts], device=logits.device)
    tokens, logprobs, entropies = sample(logits, temperatures, draws)
    for draft, *sampled in zip(drafts, tokens.tolist(), logprobs.tolist(), entropies.tolist(), strict=True):
        draft.add(*sampled)
    return tokens


def sample(
    logits: torch.Tensor, temperatures: torch.Tensor, draws: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return each row's token, log-probability and entropy for a draw in [0, 1]. Greedy rows score at temperature 1."""
    greedy = temperatures == 0
    logprobs = torch.log_softmax(logits.float() / temperatures.masked_fill(greedy, 1.0)[:, None], dim=-1)
    probabilities = logprobs.exp()
    cumulative = probabilities.cumsum(-1)
    if not cumulative[:, -1].isfinite().all():
        raise DivergedError("The model's logits are not finite. Its weights have diverged, or overflow the dtype.")
    # The first token whose cumulative share reaches a target in (0, total] cannot have a probability of 0.
    targets = draws.clamp(min=1e-30)[:, None] * cumulative[:, -1:]
    tokens = torch.searchsorted(cumulative, targets)[:, 0]
    if greedy.any():
        tokens = torch.where(greedy, logprobs.argmax(-1), tokens)
    entropies = -(probabilities * logprobs.clamp(min=-1e4)).sum(-1)
    return tokens, logprobs.gather(1, tokens[:, None])[:, 0], entropies


@contextmanager
def sampling_mode(modules: Iterable[torch.nn.Module]) -> Iterator[None]:
    """Turn off dropout and gradients. A module that was already in evaluation mode stays in it afterwards."""
    training = [vars(module) for module in modules if module.training]  # `eval()` is too slow to call for each token
    try:
        for attributes in training:
            attributes["training"] = False
        with torch.no_grad(), without_cudnn_attention():
            yield
    finally:
        for attributes in training:
            attributes["training"] = True
