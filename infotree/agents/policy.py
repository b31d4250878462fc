"""What the agent loop asks of a language model: token ids in, token ids out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from infotree.agents.image_spans import ImageSpan


@dataclass(frozen=True)
class Request:
    """A prompt for a policy to complete, with its sampling settings.

    Attributes:
        prompt_ids: The tokens of the prompt.
        max_tokens: The most tokens to sample. It is at least 1.
        seed: Fixes the random draws of this request, whatever else is in the batch.
        temperature: The sampling temperature. 0 takes the likeliest token.
        stop_ids: Tokens that end the completion.
        stop_strings: Strings that end the completion.
        pictures: The pictures in `prompt_ids`.
    """

    prompt_ids: tuple[int, ...]
    max_tokens: int
    seed: int
    temperature: float = 1.0
    stop_ids: frozenset[int] = frozenset()
    stop_strings: tuple[str, ...] = ()
    pictures: tuple[ImageSpan, ...] = ()


@dataclass(frozen=True)
class Completion:
    """What a policy sampled for one request.

    Attributes:
        ids: Every sampled token, including the one that stopped the sampling.
        logprobs: The log-probability of each token, at the request's temperature.
        entropies: The entropy at each token, in nats and at the request's temperature.
        finish: Why the sampling stopped.
    """

    ids: tuple[int, ...]
    logprobs: tuple[float, ...]
    entropies: tuple[float, ...]
    finish: Literal["stop_id", "stop_string", "length"]

    def __post_init__(self) -> None:
        if not len(self.ids) == len(self.logprobs) == len(self.entropies):
            raise ValueError("A completion needs one log-probability and one entropy for each token.")
        for name in ("ids", "logprobs", "entropies"):  # forks share them, so a policy's lists are not kept
            object.__setattr__(self, name, tuple(getattr(self, name)))

    def followed_by(self, rest: "Completion") -> "Completion":
        return Completion(
            self.ids + rest.ids, self.logprobs + rest.logprobs, self.entropies + rest.entropies, rest.finish
        )


class Policy(Protocol):
    """Completes prompts. Implement it to sample with an inference engine of your own.

    A completion has 1 to `request.max_tokens` tokens. If a stop string turns out not to end the turn, the agent asks
    for the rest. To take new requests while others run, also define `stream()`, which returns an object with `add(key,
    request)`, a `step()` that does a little work and returns the finished `(key, completion)` pairs, and a `clear()`
    that forgets all that was computed from the present weights.
    """

    @property
    def context_length(self) -> int | None:
        """The most tokens that a prompt and its completion may have together, if there is a limit."""

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        """Complete each request, in the order given."""


class RequestStream(Protocol):
    """A policy's queue of work. It takes new requests between steps, and hands each back as soon as it is complete."""

    def add(self, key: Any, request: Request) -> None: ...

    def step(self) -> list[tuple[Any, Completion]]:
        """Do a little of the work, and return what that finished."""

    def clear(self) -> None:
        """Give up all requests, and forget whatever was computed from the present weights."""


@runtime_checkable
class StreamingPolicy(Protocol):
    def stream(self) -> RequestStream: ...


class BatchStream:
    """The stream of a policy that has only `generate`."""

    def __init__(self, generate: Callable[[list[Request]], list[Completion]]) -> None:
        self._generate = generate
        self._waiting: dict[Any, Request] = {}

    def add(self, key: Any, request: Request) -> None:
        self._waiting[key] = request

    def step(self) -> list[tuple[Any, Completion]]:
        batch, self._waiting = self._waiting, {}
        return list(zip(batch, self._generate(list(batch.values())), strict=True))

    def clear(self) -> None:
        self._waiting = {}


def as_stream(policy: Policy | None) -> RequestStream:
    """Return a stream for the policy's requests. An agent without a policy never adds one."""
    if isinstance(policy, StreamingPolicy):
        return policy.stream()
    return BatchStream(policy.generate if policy is not None else lambda _: [])


def complete_all(stream: RequestStream, requests: Sequence[Request]) -> list[Completion]:
    done: dict[int, Completion] = {}
    try:
        for place, request in enumerate(requests):
            stream.add(place, request)
        while len(done) < len(requests):
            done.update(stream.step())
    except BaseException:
        stream.clear()
        raise
    return [done[place] for place in range(len(requests))]
