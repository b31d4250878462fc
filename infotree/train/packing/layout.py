"""A micro-batch as the model reads it, packed or in padded rows, and the log-probabilities of its trained tokens."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributed.fsdp import FSDPModule
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func

from infotree.agents.policies.transformers.path_attention import (
    causal_lm,
    following_paths,
    objection_to_config,
    objection_to_error,
    objection_to_gaps,
    objection_to_trial,
    recurrent_layers,
    trial_tokens,
)
from infotree.agents.policies.transformers.picture_inputs import picture_inputs
from infotree.agents.policies.transformers.recurrent_layers import checking_states
from infotree.agents.vision import Vision
from infotree.train.packing.attention import Paths
from infotree.train.packing.head import tiles_for
from infotree.train.packing.kernel_trial import objection_to_kernels
from infotree.train.packing.rows import Row, padded, shared_length


class Scores(NamedTuple):
    """What TRL's loss needs of a forward pass, in its order. The first two have a right-padded line for each row."""

    logprobs: torch.Tensor
    entropies: torch.Tensor | None
    router_loss: torch.Tensor | None


class Layout:
    """The model's inputs for some rows. When packed, a row adds only the tokens that the row before it lacks."""

    def __init__(
        self,
        rows: Sequence[Row],
        pack: bool,
        device: torch.device,
        multiple: int | None = None,
        vision: Vision | None = None,
    ) -> None:
        self.paths: Paths | None = None
        inputs, places = self._pack(rows, multiple or 1) if pack else _padded_rows(rows, multiple or 1)
        self.tokens = inputs["input_ids"].size
        labels = inputs["input_ids"].flatten()
        # A picture that rows share is at one place, and so goes through the model once.
        pairs = list(zip(places, rows, strict=True))
        self._vision, self._pictures = vision, {path[each.start]: each for path, row in pairs for each in row.pictures}
        if vision:
            for path, row in pairs:
                inputs["input_ids"].flat[path] = vision.as_read(row.ids.tolist(), row.pictures)
        self._inputs = {name: torch.from_numpy(value).to(device) for name, value in inputs.items()}
        self._uses = torch.from_numpy(np.bincount(np.concatenate(places), minlength=self.tokens))  # rows per token

        # At least 2: TRL reads a single column as one value per row, and would count padding in its metrics.
        self.width = width = max(2, *(len(row.trained) for row in rows))
        # A token that several rows train is scored once. Padding points at the first row's second token.
        targets = padded([path[row.trained] for path, row in zip(places, rows, strict=True)], width, places[0][1])
        before = padded([path[row.trained - 1] for path, row in zip(places, rows, strict=True)], width, places[0][0])
        scored, first, spread = np.unique(targets, return_index=True, return_inverse=True)
        # Each scored token's predicting position and its id, and then where each row finds its tokens among those.
        self._before = torch.from_numpy(before.ravel()[first]).to(device)
        self._labels = torch.from_numpy(labels[scored]).to(device)
        self._spread = torch.from_numpy(spread.reshape(targets.shape)).to(device)

    @contextmanager
    def in_use(self, model: Any) -> Iterator[None]:
        """Set up the model's attention and logit tiles. Hold this from before `score` until after the backward pass."""
        config = causal_lm(model).config.get_text_config()
        mixing = following_paths(config, recurrent_layers(model), self.paths.recur) if self.paths else nullcontext()
        with mixing, tiles_for(self._spread.device, config.vocab_size):
            yield

    def score(self, model: Any, **kwargs: Any) -> Scores:
        """Run the model's forward pass, and return the scores of the trained tokens."""
        inner, routed = causal_lm(model), []

        def keep_scored(_module: Any, _args: Any, output: Any) -> None:
            states = output.last_hidden_state
            output.last_hidden_state = states.flatten(0, 1).index_select(0, self._before.to(states.device))[None]
            if self.paths and getattr(output, "router_logits", None):
                routed.extend(output.router_logits)
                output.router_logits = ()  # TRL would count a shared token once

        kwargs |= {"tree_paths": self.paths} if self.paths else {}
        kwargs |= picture_inputs(self._vision, list(self._pictures.values()), self._inputs["input_ids"], inner)
        # `GRPOTrainer` has patched in the fused head, which applies the temperature and returns `log_probs`.
        with inner.base_model.register_forward_hook(keep_scored):  # between the layers and TRL's fused head
            output = model(**self._inputs, shift_labels=self._labels[None], fused_lm_head=True, **kwargs)
        router_loss = output.aux_loss
        if routed:  # TRL's own formula, in which the mask is each token's weight
            chosen = inner.config.get_text_config().num_experts_per_tok
            router_loss = load_balancing_loss_func(tuple(routed), routed[0].size(-1), chosen, self._uses)
        device = self._spread.device  # with a `device_map`, the head may be on another device
        entropies = None if output.entropy is None else output.entropy[0].to(device)[self._spread]
        router_loss = None if router_loss is None else router_loss.to(device)
        return Scores(output.log_probs[0].to(device)[self._spread], entropies, router_loss)

    def _pack(self, rows: Sequence[Row], multiple: int) -> tuple[dict[str, Any], list[np.ndarray]]:
        places: list[np.ndarray] = []
        ids, positions, total = [], [], 0
        for number, row in enumerate(rows):
            shared = shared_length(row, rows[number - 1]) if number else 0
            own = total + np.arange(len(row.ids) - shared)
            places.append(np.concatenate([places[-1][:shared], own]) if shared else own)
            ids.append(row.ids[shared:])
            positions.append(np.arange(shared, len(row.ids)))
            total += len(own)
        spare = np.zeros(-total % multiple, np.int64)  # padding is a row of its own
        self.paths = Paths([*places, total + np.arange(len(spare))], [*map(len, ids), len(spare)])
        inputs = {"input_ids": np.concatenate([*ids, spare]), "position_ids": np.concatenate([*positions, spare])}
        return {name: value[None] for name, value in inputs.items()}, places


def _padded_rows(rows: Sequence[Row], multiple: int) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return padded inputs and each row's token indices. Padding goes on the right, where it shifts no position."""
    width = -(-max(len(row.ids) for row in rows) // multiple) * multiple
    inputs = {
        "input_ids": padded([row.ids for row in rows], width),
        "attention_mask": padded([np.ones_like(row.ids) for row in rows], width),
    }
    return inputs, [number * width + np.arange(len(row.ids)) for number, row in enumerate(rows)]


def why_not_packable(model: Any, device: torch.device, exact: bool) -> str | None:
    """Return why the model cannot train on packed trees, or None. Check its config, then try it on a small tree.

    Args:
        model: In evaluation mode, with TRL's fused head.
        exact: Whether the model computes in float32, so that packed and padded results must agree closely.
    """
    if reason := objection_to_config(model):  # some problems show only in long sequences
        return reason
    config, recurrent = causal_lm(model).config.get_text_config(), recurrent_layers(model)
    if any(isinstance(part, FSDPModule) and part is not layer for layer in recurrent for part in layer.modules()):
        return "FSDP shards parts of its recurrent layers, which processes would call unequally often"
    ids = trial_tokens(model, 3, 12)
    ids[1, :4], ids[2, :7] = ids[0, :4], ids[1, :7]
    rows = [Row(row, np.arange(1, 12), np.zeros(11), 0.0) for row in ids]
    packed, plain = Layout(rows, True, device), Layout(rows, False, device)
    assert packed.paths is not None
    packed.paths.least_piece = 4  # so that these short rows pass a state on
    with torch.no_grad():
        expected = plain.score(model).logprobs
        try:
            with checking_states(recurrent, with_gradient=True), packed.in_use(model):
                gaps = packed.score(model).logprobs - expected
        except Exception as error:
            return objection_to_error(error)
    if reason := objection_to_trial(config, packed.paths.calls, packed.paths.windows):
        return reason
    for size, dtype, where in packed.paths.kinds:
        if reason := objection_to_kernels(size, dtype, where):
            return reason
    return objection_to_gaps(gaps, exact)
