"""A policy that samples from a vLLM server, token by token."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from infotree.agents.image_spans import collapsed
from infotree.agents.policies.vllm.client import APIClient, server_root
from infotree.agents.policies.vllm.requests import TOP_K, check_expansion, completion_of, sampling_options
from infotree.agents.policy import Completion, Request, RequestStream, complete_all
from infotree.envs.pictures import as_url
from infotree.errors import InfrastructureError, ServerLostError

_MOST_CONNECTIONS = 512  # further requests wait; a process may open 1,024 files by default
_POLL = 0.005  # seconds that a step waits. Meanwhile the caller cannot submit its tools' results.


class VLLMServerPolicy:
    """Samples on a vLLM server, which must have been started with `--logprobs-mode processed_logprobs`.

    Args:
        base_url: Such as "http://localhost:8000".
        model: The model's name on the server. By default the first that it lists.
        top_k: How many log-probabilities to read at each token, for the entropy. It does not limit what is sampled.
        api_key: The server's key, if it has one.
    """

    def __init__(self, base_url: str, model: str | None = None, top_k: int = TOP_K, api_key: str | None = None) -> None:
        if top_k < 1:
            raise ValueError(f"top_k must be 1 or more, not {top_k}.")
        self.base_url, self.top_k, self._api_key = server_root(base_url), top_k, api_key
        self._salt, self._is_closed = uuid4().hex, False
        cards = {card["id"]: card for card in self._client().call("/v1/models")["data"]}
        self.model = model or next(iter(cards))
        if self.model not in cards:
            raise ValueError(f"{self.base_url} has no model {self.model}. It serves {', '.join(cards)}.")
        self._model_root: str | None = cards[self.model].get("root")  # the folder or hub id that the server loaded
        lengths = [card["max_model_len"] for card in cards.values() if card.get("max_model_len")]  # adapters have none
        if not lengths:
            raise ValueError(f"{self.base_url} is not a vLLM server: its models have no max_model_len.")
        self.context_length: int = min(lengths)
        self._check_logprobs()

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return complete_all(self.stream(), requests)

    def stream(self) -> RequestStream:
        return _ServerStream(self)

    def close(self) -> None:
        """Make every stream raise `CancelledError` at its next step. Any thread may call this."""
        self._is_closed = True

    def _client(self) -> APIClient:
        return APIClient(self.base_url, self._api_key)

    def _sample(self, client: APIClient, request: Request, top_k: int) -> tuple[list[int], list[dict[int, float]], Any]:
        body = sampling_options(request, top_k, self.context_length)
        if request.pictures:
            return self._sample_with_pictures(client, request, body)
        body |= {"model": self.model, "prompt": request.prompt_ids, "cache_salt": self._salt}
        reply = client.call("/v1/completions", body | {"return_token_ids": True, "return_tokens_as_token_ids": True})
        with self._reading(reply) as choice:
            tops = [
                {int(token.removeprefix("token_id:")): logprob for token, logprob in top.items()}
                for top in choice["logprobs"]["top_logprobs"]
            ]
            return list(choice["token_ids"]), tops, choice["stop_reason"]

    def _sample_with_pictures(self, client: APIClient, request: Request, options: dict[str, Any]) -> Any:
        """Sample through the generate API, which needs `--enable-scale-out`. The completions API takes no pictures."""
        parts = [
            {"type": "image_url", "url": as_url(each.picture.png), "uuid": f"{self._salt}-{each.name}"}
            for each in request.pictures
        ]
        body = {"model": self.model, "sampling_params": options, "cache_salt": self._salt, "content_parts": parts}
        body |= {"token_ids": collapsed(request.prompt_ids, request.pictures), "return_token_ids": True}
        reply = client.call("/inference/v1/generate", body)
        with self._reading(reply) as choice:
            tops = [
                {each["token_id"]: each["logprob"] for each in (*place["top_logprobs"], place)}
                for place in choice["logprobs"]["content"]
            ]
            sampled, read = list(choice["token_ids"]), list(reply["prompt_token_ids"])
        check_expansion(request, read)
        return sampled, tops, choice.get("stop_reason")

    @contextmanager
    def _reading(self, reply: Any) -> Iterator[Any]:
        """Yield the reply's only choice, and report a missing or mistyped field as a failure of the server."""
        try:
            (choice,) = reply["choices"]
            if choice.get("finish_reason") == "abort":  # as when the server shuts down
                raise ServerLostError(f"The vLLM server at {self.base_url} broke a request off.")
            yield choice
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InfrastructureError(f"{self.base_url} sent no token ids and scores ({error!r:.200}).") from None

    def _complete(self, client: APIClient, request: Request) -> Completion:
        ids, tops, stop_reason = self._sample(client, request, self.top_k)
        return completion_of(request, ids, tops, self.top_k, stop_reason)

    def _check_logprobs(self) -> None:
        """Check that log-probabilities follow the temperature. Only a server in development mode tells its settings."""
        cold, hot = (
            sorted(self._sample(self._client(), Request((0,), 1, 0, temperature), 5)[1][0].values())[-5:]
            for temperature in (0.5, 2.0)
        )
        scaled = hot[-1] - hot[0] < (cold[-1] - cold[0]) / 2  # the range is a quarter if scaled, or else equal
        normalised = hot[-1] < cold[-1] / 4 - 0.05 and cold[-1] <= 0  # logits would be a quarter as well
        normalised |= cold[-1] <= 0 and abs(sum(map(math.exp, cold)) - 1) < 1e-3  # a model that is all but certain
        if not (scaled and normalised):
            raise ValueError(
                f"The vLLM server at {self.base_url} does not give the log-probabilities that it samples from. "
                "Start it with --logprobs-mode processed_logprobs."
            )


class _ServerStream:
    """A stream that sends each request as a separate HTTP call, and leaves the batching to the server."""

    def __init__(self, policy: VLLMServerPolicy) -> None:
        self._policy = policy
        self._start()

    def _start(self) -> None:
        self._client = self._policy._client()
        self._pool = ThreadPoolExecutor(_MOST_CONNECTIONS, "infotree-vllm")
        self._keys: dict[Future[Completion], Any] = {}
        self._done: SimpleQueue[Future[Completion]] = SimpleQueue()

    def add(self, key: Any, request: Request) -> None:
        future = self._pool.submit(self._policy._complete, self._client, request)
        self._keys[future] = key
        future.add_done_callback(self._done.put)

    def step(self) -> list[tuple[Any, Completion]]:
        if self._policy._is_closed:
            raise CancelledError
        finished: list[tuple[Any, Completion]] = []
        with suppress(Empty):
            while self._keys:
                future = self._done.get(timeout=0 if finished else _POLL)
                finished.append((self._keys.pop(future), future.result()))
        return finished

    def clear(self) -> None:
        self._client.hang_up()
        self._pool.shutdown(cancel_futures=True)
        self._policy._salt = uuid4().hex  # cached prefixes are found only under the salt that they were stored with
        self._start()
