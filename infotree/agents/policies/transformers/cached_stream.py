"""Continuous batching for a transformers model, with one key-value cache for all turns and forks."""

import inspect
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from infotree.agents.image_spans import ImageSpan
from infotree.agents.policies.transformers.attention_lines import Span
from infotree.agents.policies.transformers.cached_attention import CachedAttention
from infotree.agents.policies.transformers.drafts import Draft, extend, sampling_mode
from infotree.agents.policies.transformers.path_attention import (
    causal_lm,
    following_paths,
    last_tokens,
    objection_to_config,
    objection_to_error,
    objection_to_gaps,
    objection_to_trial,
    recurrent_layers,
    trial_tokens,
)
from infotree.agents.policies.transformers.picture_inputs import picture_inputs
from infotree.agents.policies.transformers.prefix_index import ROOT, SCRATCH, PrefixIndex
from infotree.agents.policies.transformers.recurrent_layers import checking_states
from infotree.agents.policies.transformers.state_cache import StateCache
from infotree.agents.policy import Completion, Request
from infotree.agents.vision import Vision

_PROMPT_TOKENS = 2048  # the most prompt tokens that one step reads, which bounds its activations
_SPAN_TOKENS = 256  # a long prompt attends in pieces, each of which skips the keys that come after it
_FIRST_PICTURE = 1 << 31  # a picture's first token is indexed by a number from here on, to tell pictures apart


@dataclass(eq=False)
class _RequestState:
    """A request's progress. Its tokens are the cached `path`, then `unread`, then `tip`, whose logits give the next."""

    key: Any
    draft: Draft
    unread: tuple[int, ...]
    tip: int
    path: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    end: int = ROOT  # the last slot of the path

    def advance(self, slots: list[int]) -> None:
        if slots:
            self.path, self.end = np.concatenate([self.path, slots]), slots[-1]
            self.unread = self.unread[len(slots) :]


@dataclass
class _Inputs:
    ids: list[int] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    slots: list[int] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    pictures: list[ImageSpan] = field(default_factory=list)

    def add(self, path: np.ndarray, ids: tuple[int, ...], slots: list[int]) -> None:
        """Add `ids`, the last tokens of `path`, to the forward pass. Their keys and values are stored in `slots`."""
        self.spans.append((path, len(self.ids), len(ids)))
        self.ids += ids
        self.positions += range(len(path) - len(ids), len(path))
        self.slots += slots


class CachedStream:
    """A stream whose step is one forward pass, over uncached prompt tokens and the last token of every request."""

    def __init__(self, model: Any, tokenizer: Any, batch_size: int, vision: Vision | None = None) -> None:
        self._model, self._tokenizer, self._batch_size, self._vision = model, tokenizer, batch_size, vision
        self._inner = causal_lm(model)
        self._modules, self._recurrent = list(model.modules()), recurrent_layers(model)
        self._config = self._inner.config.get_text_config()
        self._device = model.device
        self.clear()

    def add(self, key: Any, request: Request) -> None:
        draft, prompt = Draft(request, self._tokenizer), list(map(int, request.prompt_ids))
        for shown in request.pictures:
            prompt[shown.start] = self._pictures.setdefault(shown.name, _FIRST_PICTURE + len(self._pictures))
        self._waiting.append(_RequestState(key, draft, tuple(prompt[:-1]), prompt[-1]))

    def step(self) -> list[tuple[Any, Completion]]:
        try:
            return self._step()
        except BaseException:
            self.clear()  # the index has slots that were never filled
            raise

    def clear(self) -> None:
        running: list[_RequestState] = []  # the index must not refer to `self`: a cycle would keep the cache alive
        self._running = running
        self._waiting: deque[_RequestState] = deque()
        self._states = StateCache(self._batch_size)  # empty unless the model is a hybrid
        self._index = PrefixIndex(self._batch_size, lambda: (state.path for state in running), self._states.forget)
        self._cache: list[list[torch.Tensor]] = []
        self._pictures: dict[str, int] = {}

    def _step(self) -> list[tuple[Any, Completion]]:
        ready, logits, _ = self._next_logits()
        if ready:
            extend([state.draft for state in ready], logits)
        finished = []
        for state in ready:
            state.tip = state.draft.ids[-1]
            if state.draft.finish:
                self._running.remove(state)
                self._index.release(state.path)
                if self._recurrent:
                    self._states.release(state.path)
                finished.append((state.key, state.draft.completion()))
        return finished

    def _next_logits(self) -> tuple[list[_RequestState], torch.Tensor, CachedAttention]:
        """Run one forward pass. Return the requests whose prompts are fully read, their logits, and the attention."""
        while self._waiting and len(self._running) < self._batch_size:
            state = self._waiting.popleft()
            self._skip_cached(state)  # now, or another request could evict these slots
            self._running.append(state)
        inputs = _Inputs()
        for state in self._running:
            if state.unread:
                self._read_prompt(state, inputs)
        ready = [state for state in self._running if not state.unread]
        rows: dict[int, int] = {}  # by slot: siblings share a row of logits while their tokens are the same
        for state in ready:
            known = self._index.find(state.end, (state.tip,))
            state.advance(known or self._index.add(state.end, (state.tip,)))
            if state.end not in rows:
                rows[state.end] = len(rows)
                inputs.add(state.path, (state.tip,), [SCRATCH if known else state.end])
        if self._recurrent:
            first = len(inputs.spans) - len(rows)
            tips = [(int(path[-2]) if len(path) > 1 else ROOT, int(path[-1])) for path, _, _ in inputs.spans[first:]]
            self._states.plan(tips, len(inputs.ids) - len(tips), (state.end for state in self._running))
        attention = CachedAttention(self._cache, self._index.size, inputs.slots, inputs.spans)
        logits = self._forward(inputs, attention, len(rows)) if inputs.ids else torch.zeros(0)
        return ready, logits[[rows[state.end] for state in ready]] if len(rows) < len(ready) else logits, attention

    def _skip_cached(self, state: _RequestState) -> int:
        """Advance over the prompt tokens that need not be read again, and return the last slot that has keys."""
        # A slot that an earlier request took in this step counts as cached, since a layer stores before it attends.
        known = self._index.find(state.end, state.unread)
        state.advance(self._states.resume(known, len(known) == len(state.unread)) if self._recurrent else known)
        return known[-1] if known else state.end

    def _read_prompt(self, state: _RequestState, inputs: _Inputs) -> None:
        last_known, request = self._skip_cached(state), state.draft.request
        parent, first, place = state.end, len(state.path), len(inputs.ids)
        while state.unread and (room := _PROMPT_TOKENS - len(inputs.ids)) > 0:
            at = len(state.path)
            shown = next((each for each in request.pictures if each.end > at), None)
            end = at + min(room, len(state.unread), shown.start - at if shown else room)
            if shown and shown.start <= at:  # a model takes a picture whole, even if the cache still has its start
                inputs.pictures.append(shown)
                if known := request.prompt_ids[shown.start : at]:
                    inputs.add(state.path, known, [SCRATCH] * len(known))
                end = shown.end
            for start in range(at, end, _SPAN_TOKENS):
                tokens = state.unread[: min(_SPAN_TOKENS, end - start)]
                state.advance(again := self._index.find(state.end, tokens))  # they have keys, but no recurrent state
                state.advance(slots := self._index.add(state.end, tokens[len(again) :]))
                inputs.add(state.path, request.prompt_ids[start : start + len(tokens)], [SCRATCH] * len(again) + slots)
        if self._recurrent and len(state.path) > first:
            self._states.read(parent, place, state.path[first:].tolist(), last_known)

    def _forward(self, inputs: _Inputs, attention: CachedAttention, tips: int) -> torch.Tensor:
        ids, positions = torch.from_numpy(np.array([[inputs.ids], [inputs.positions]])).to(self._device)
        with sampling_mode(self._modules), following_paths(self._config, self._recurrent, self._states.recur):
            options = {"use_cache": False, "logits_to_keep": last_tokens(max(tips, 1)), "tree_paths": attention}
            options |= picture_inputs(self._vision, inputs.pictures, ids, self._inner)
            return self._model(input_ids=ids, position_ids=positions, **options).logits[0]


def why_not_cached(model: Any) -> str | None:
    """Return why the model cannot use `CachedStream`, or None. Check its config, then try it on a small tree."""
    inner = causal_lm(model)
    config = inner.config.get_text_config()
    if reason := objection_to_config(model):  # some problems show only in long sequences
        return reason
    if "logits_to_keep" not in inspect.signature(type(inner).forward).parameters:
        return "it computes logits for every token"
    if "longrope" in str(getattr(config, "rope_parameters", None)):
        return "its keys change once a text is long"
    texts = trial_tokens(model, 4, 12)
    texts[1, :4], texts[2, :7], texts[3, :11] = texts[0, :4], texts[1, :7], texts[0, :11]
    with sampling_mode(model.modules()):
        expected = model(input_ids=torch.from_numpy(texts).to(model.device), use_cache=False).logits[2:, -1].float()
    stream = CachedStream(model, None, len(texts))
    requests = [Request(tuple(ids), max_tokens=1, seed=0) for ids in texts.tolist()]
    try:
        for request in requests[:2]:
            stream.add(None, request)
        with checking_states(stream._recurrent, with_gradient=False):
            stream.step()
        for request in requests[2:]:
            stream.add(None, request)
        _, logits, attention = stream._next_logits()
    except Exception as error:
        return objection_to_error(error)
    if reason := objection_to_trial(config, attention.calls, attention.windows):
        return reason
    exact = all(values.dtype == torch.float32 for _, values in stream._cache[:1])  # the weights do not show an autocast
    return objection_to_gaps(logits.float().log_softmax(-1) - expected.log_softmax(-1), exact)
