"""Runs the layers that carry a state from token to token (linear attention, Mamba, convolutions) along a tree.

Such a layer would run from the end of one branch into the next. So a flat sequence is cut into pieces, and the layer's
own code is called on batches of them, each piece starting from the state in which its parent ended. The states go in
and out through the interface of transformers' cache, so any architecture and any of its kernels can be used.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

State = dict[tuple[str, int], Tensor]  # a layer's convolution and recurrent states, with one row for each piece
Forward = Callable[..., Tensor]  # a recurrent layer's own `forward`
NO_STATE = 0  # the number of the state before a text's first token


class Piece(NamedTuple):
    """Consecutive tokens of one path, with the numbers of the states before and after them."""

    tokens: np.ndarray  # indices in the flat sequence
    source: int
    target: int


class StateStore(Protocol):
    """Holds one layer's states by number."""

    def read(self, numbers: list[int]) -> State: ...

    def write(self, numbers: list[int], state: State) -> None: ...


class Schedule:
    """Batches of pieces, in which every state is written before it is read.

    A piece that is shorter than its batch is padded on the right, which spoils its last state but none of its outputs.
    A token may be in several pieces.
    """

    def __init__(self, batches: Sequence[Sequence[Piece]], least_width: int = 1) -> None:
        self._numbers = [([each.source for each in batch], [each.target for each in batch]) for batch in batches]
        widths = [max(least_width, *(len(piece.tokens) for piece in batch)) for batch in batches]
        self._sizes = [len(batch) * width for batch, width in zip(batches, widths, strict=True)]
        inputs, start = np.full(sum(self._sizes), -1), 0
        for batch, width in zip(batches, widths, strict=True):
            for piece in batch:
                inputs[start : start + len(piece.tokens)] = piece.tokens
                start += width
        tokens, outputs = np.unique(inputs, return_index=True)
        self._places = np.maximum(inputs, 0), outputs[tokens >= 0]
        self._on_device: dict[torch.device, list[Tensor]] = {}

    def run(self, forward: Forward, hidden: Tensor, store: StateStore) -> Tensor:
        """Run one layer on the flat sequence `hidden`, of shape (1, tokens, size)."""
        if hidden.device not in self._on_device:
            self._on_device[hidden.device] = [torch.from_numpy(each).to(hidden.device) for each in self._places]
        inputs, order = self._on_device[hidden.device]
        outputs, parts = [], hidden[0].index_select(0, inputs).split(self._sizes)
        for part, (sources, targets) in zip(parts, self._numbers, strict=True):
            cache = _Cache(store.read(sources))
            outputs.append(forward(part.unflatten(0, (len(sources), -1)), cache=cache).flatten(0, 1))
            store.write(targets, cache.after)
        output = torch.cat(outputs)
        return output.index_select(0, order.to(output.device))[None]


class _Cache:
    """What a recurrent layer asks of transformers' `Cache`. It changes no tensor in place, so gradients pass."""

    def __init__(self, before: State) -> None:
        self._before = before
        self.after: State = {}

    def get_conv_state(self, layer_idx: int, state_idx: int = 0) -> Tensor | None:
        return self._before.get(("conv", state_idx))

    def update_conv_state(self, new: Tensor, layer_idx: int, state_idx: int = 0, *, conv_kernel_size: int) -> Tensor:
        if (old := self.get_conv_state(layer_idx, state_idx)) is None:
            old = new.new_zeros(*new.shape[:-1], conv_kernel_size)
        whole = torch.cat([old, new], -1)
        self.after["conv", state_idx] = whole[..., -conv_kernel_size:]
        return whole

    def get_recurrent_state(self, layer_idx: int, state_idx: int = 0) -> Tensor | None:
        return self._before.get(("recurrent", state_idx))

    def update_recurrent_state(self, new: Tensor, layer_idx: int, state_idx: int = 0) -> Tensor:
        self.after["recurrent", state_idx] = new
        return new

    def is_recording_past(self, layer_idx: int) -> bool:
        return True  # or a convolution over one token would change its state in place, and not report it

    def get_recurrent_states_to_keep(self, layer_idx: int) -> int:
        return 0


def find_recurrent_layers(model: torch.nn.Module) -> list[torch.nn.Module]:
    """Return the modules that mix tokens by a state. In transformers, each has a convolution and takes the cache."""
    return [
        module
        for module in model.modules()
        if any(isinstance(child, torch.nn.Conv1d) for child in module.children())
        and hasattr(module, "layer_idx")
        and "cache" in inspect.signature(type(module).forward).parameters
    ]


@contextmanager
def checking_states(layers: Sequence[torch.nn.Module], with_gradient: bool) -> Iterator[None]:
    """Make a forward pass raise `NotImplementedError` if the layers' kernels do not carry a state between calls.

    Some kernels ignore a first state, or drop the gradient of a last one, which a trial of log-probabilities can miss.
    The check runs inside the pass, since only there does a sharded layer have its weights.
    """
    if not layers:
        yield
        return
    forward = layers[0].forward

    def check(_module: Any, args: tuple[Tensor, ...], kwargs: dict[str, Any]) -> None:
        like = args[0] if args else kwargs["hidden_states"]
        hidden = torch.randn(1, 16, like.size(-1), generator=torch.Generator().manual_seed(0)).to(like)
        _check_states(forward, hidden, with_gradient)

    with layers[0].register_forward_pre_hook(check, with_kwargs=True):
        yield


def _check_states(forward: Forward, hidden: Tensor, with_gradient: bool) -> None:
    with torch.set_grad_enabled(with_gradient):
        head, tail = hidden.requires_grad_(with_gradient).chunk(2, 1)
        forward(head, cache=(first := _Cache({})))
        spoilt = {key: each * torch.nan if key[0] == "recurrent" else each for key, each in first.after.items()}
        if ("recurrent", 0) in spoilt and forward(tail, cache=_Cache(spoilt)).isfinite().all():
            raise NotImplementedError("its recurrent layers cannot read several tokens from a saved state")
        if not with_gradient:
            return
        found, expected = (
            torch.autograd.grad((output * tail.detach()).sum(), hidden)[0].float()
            for output in (forward(tail, cache=_Cache(first.after)), forward(hidden).chunk(2, 1)[1])
        )
    # The first tokens are beyond the convolution's reach, so their gradient comes through the recurrent state alone.
    for ours, exact in zip(found.chunk(4, 1), expected.chunk(4, 1), strict=True):
        if not (ours - exact).norm() <= 0.25 * exact.norm() + 1e-6 * expected.norm():
            raise NotImplementedError("its recurrent layers pass no exact gradient through a saved state")
