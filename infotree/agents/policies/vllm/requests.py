"""Conversion of requests to vLLM's parameters, and of its replies to completions, for both vLLM policies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from infotree.agents.policy import Completion, Request
from infotree.errors import DivergedError, InfrastructureError

TOP_K = 20  # by default, vLLM returns at most this many log-probabilities per token


def check_temperature(temperature: float) -> None:
    """Check that vLLM accepts the temperature. It would raise a lower one to 0.01, and score another distribution."""
    if temperature and not 0.01 <= temperature <= 2:
        raise ValueError(f"vLLM takes a temperature of 0, or from 0.01 to 2, and not {temperature}.")


def sampling_options(request: Request, top_k: int, context_length: int) -> dict[str, Any]:
    """Return a request's sampling options, as fields that both `SamplingParams` and the completions API accept."""
    check_temperature(request.temperature)
    if len(request.prompt_ids) + request.max_tokens > context_length:
        raise ValueError(
            f"A prompt of {len(request.prompt_ids)} tokens and {request.max_tokens} more do not fit in vLLM's context "
            f"of {context_length}."
        )
    return {
        "max_tokens": request.max_tokens,
        "temperature": request.temperature,
        "seed": request.seed % 2**63,
        "logprobs": top_k,
        "stop_token_ids": sorted(request.stop_ids),
        "ignore_eos": True,  # the request lists all its stop tokens
        "stop": list(request.stop_strings),
        "skip_special_tokens": False,  # a stop string may be a special token
        "spaces_between_special_tokens": False,
        # A server fills in what is left out from the checkpoint's generation config.
        "top_p": 1.0,
        "top_k": 0,
        "min_p": 0.0,
        "repetition_penalty": 1.0,
        "presence_penalty": 0.0,
        "frequency_penalty": 0.0,
    }


def check_expansion(request: Request, read: Sequence[int]) -> None:
    """Check that `read`, the prompt after vLLM's own processor expanded each picture, equals the request's prompt."""
    if tuple(read) != tuple(request.prompt_ids):
        raise ValueError(
            f"vLLM makes {len(read)} tokens of a prompt with pictures, which are not our {len(request.prompt_ids)}. "
            "It loads the processor from the model's files: save yours there, and leave mm_processor_kwargs out."
        )


def completion_of(
    request: Request, ids: Sequence[int], tops: Sequence[Mapping[int, float]], top_k: int, stop_reason: object
) -> Completion:
    """Build a completion. `tops` has, per position, log-probabilities by id of the `top_k` and the sampled token."""
    logprobs = tuple(top[token] for token, top in zip(ids, tops, strict=True))
    if not all(map(math.isfinite, logprobs)):
        raise DivergedError("The model's logits are not finite. Its weights have diverged, or overflow the dtype.")
    entropies = tuple(estimate_entropy(top, token, top_k) for token, top in zip(ids, tops, strict=True))
    if ids and ids[-1] in request.stop_ids:
        return Completion(tuple(ids), logprobs, entropies, "stop_id")
    if stop_reason in request.stop_strings:
        return Completion(tuple(ids), logprobs, entropies, "stop_string")
    if len(ids) == request.max_tokens:
        return Completion(tuple(ids), logprobs, entropies, "length")
    raise InfrastructureError(  # if this counted as the token limit, the episode would lose its reward
        f"vLLM stopped after {len(ids)} of {request.max_tokens} tokens, at no stop token or string. If the checkpoint "
        "sets max_new_tokens, start the server with --generation-config vllm."
    )


def estimate_entropy(top: Mapping[int, float], sampled: int, top_k: int) -> float:
    """Estimate a distribution's entropy from its likeliest tokens and one draw. The estimate is unbiased over draws.

    No token outside the top is likelier than `ceiling`, which gives a lower bound. What that bound lacks is the mean,
    over draws, of how far a token from outside falls below the ceiling.
    """
    outside = len(top) > top_k
    head = [logprob for token, logprob in top.items() if logprob > -math.inf and not (outside and token == sampled)]
    rest = max(1 - sum(map(math.exp, head)), 0.0)
    ceiling = min(*head, math.log(rest) if rest else 0.0)
    bound = -sum(math.exp(logprob) * logprob for logprob in head) - rest * ceiling
    return bound + (max(ceiling - top[sampled], 0.0) if outside else 0.0)
