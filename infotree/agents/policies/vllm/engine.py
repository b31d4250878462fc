"""A policy that samples from vLLM in this process."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

from infotree.agents.image_spans import collapsed
from infotree.agents.policies.loading import check_folder
from infotree.agents.policies.vllm.requests import TOP_K, check_expansion, completion_of, sampling_options
from infotree.agents.policy import Completion, Request, RequestStream, complete_all
from infotree.errors import require


def engine_defaults() -> dict[str, Any]:
    """Return the arguments of `vllm.LLM` that `VLLMPolicy` relies on."""
    from vllm.platforms import current_platform

    options: dict[str, Any] = {"logprobs_mode": "processed_logprobs", "enable_prefix_caching": True}
    if current_platform.is_cpu():  # the CPU build crashes on chunked prefill of a request with a seed
        options |= {"enable_chunked_prefill": False, "max_num_batched_tokens": None}
    return options


class VLLMPolicy:
    """Samples with a vLLM engine in this process. Entropies are estimated from the `top_k` likeliest tokens.

    Args:
        llm: A `vllm.LLM` with `logprobs_mode="processed_logprobs"`. Only one stream or call may use it at a time.
        top_k: How many log-probabilities to read at each token. It does not limit what is sampled.
    """

    def __init__(self, llm: Any, top_k: int = TOP_K) -> None:
        config = llm.llm_engine.model_config
        if config.logprobs_mode != "processed_logprobs":
            raise ValueError(
                f"With logprobs_mode={config.logprobs_mode!r}, vLLM does not give the log-probabilities that it "
                "samples from. Make the LLM with logprobs_mode='processed_logprobs'."
            )
        if top_k < 1:
            raise ValueError(f"top_k must be 1 or more, not {top_k}.")
        self.llm = llm
        self.top_k = min(top_k, config.get_vocab_size())
        self.context_length: int = config.max_model_len
        self._salt = uuid4().hex

    @classmethod
    def load(cls, name: str, **engine_options: Any) -> "VLLMPolicy":
        """Load the model of this name or folder. `engine_options`, such as `tensor_parallel_size`, go to `vllm.LLM`."""
        check_folder(name)
        require("vllm", "vllm")
        if Path(name, "adapter_config.json").is_file():
            raise ValueError(f"{name} is a LoRA adapter. For vLLM, merge it first, with PEFT's merge_and_unload.")
        from vllm import LLM

        return cls(LLM(name, **engine_defaults() | engine_options))

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return complete_all(self.stream(), requests)

    def stream(self) -> RequestStream:
        return _EngineStream(self)


class _EngineStream:
    """A stream whose step is one step of the vLLM engine, so a new request joins the batch at the next token."""

    def __init__(self, policy: VLLMPolicy) -> None:
        self._policy = policy
        self._engine = policy.llm.llm_engine
        self._running: dict[str, tuple[Any, Request]] = {}

    def add(self, key: Any, request: Request) -> None:
        from vllm.inputs import tokens_input
        from vllm.sampling_params import RequestOutputKind, SamplingParams

        options = sampling_options(request, self._policy.top_k, self._policy.context_length)
        needs_text = bool(request.stop_strings)
        params = SamplingParams(**options, detokenize=needs_text, output_kind=RequestOutputKind.FINAL_ONLY)
        name = uuid4().hex
        prompt = tokens_input(collapsed(request.prompt_ids, request.pictures), cache_salt=self._policy._salt)
        if request.pictures:  # vLLM expands each marker again, and knows a picture by its name
            images = {"multi_modal_data": {"image": [each.picture.image for each in request.pictures]}}
            names = {"multi_modal_uuids": {"image": [f"{self._policy._salt}-{each.name}" for each in request.pictures]}}
            given = {name: prompt[name] for name in ("prompt_token_ids", "cache_salt")}
            (prompt,) = self._engine.renderer.render_cmpl([given | images | names])
            check_expansion(request, prompt["prompt_token_ids"])
        self._engine.add_request(name, prompt, params)
        self._running[name] = key, request

    def step(self) -> list[tuple[Any, Completion]]:
        finished = []
        for output in self._engine.step() if self._running else ():
            if output.finished:
                (key, request), reply = self._running.pop(output.request_id), output.outputs[0]
                tops = [{token: entry.logprob for token, entry in top.items()} for top in reply.logprobs]
                completion = completion_of(request, reply.token_ids, tops, self._policy.top_k, reply.stop_reason)
                finished.append((key, completion))
        return finished

    def clear(self) -> None:
        # Cached prefixes are found only under the salt that they were stored with. Unlike a reset, this cannot fail.
        self._policy._salt = uuid4().hex
        running, self._running = self._running, {}
        if running:
            self._engine.abort_request(list(running))
