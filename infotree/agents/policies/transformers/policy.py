"""A policy that samples from a transformers model."""

import inspect
import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from infotree.agents.policies.loading import check_model, load_processing, model_class, naming_missing_folder
from infotree.agents.policies.transformers.cached_stream import CachedStream, why_not_cached
from infotree.agents.policies.transformers.drafts import Draft, extend, sampling_mode
from infotree.agents.policies.transformers.path_attention import objection_to_error, objection_to_gaps, trial_tokens
from infotree.agents.policies.transformers.picture_inputs import picture_inputs, reads_pictures_plainly
from infotree.agents.policy import BatchStream, Completion, Request, RequestStream, complete_all
from infotree.agents.vision import tokenizer_of, vision_of

logger = logging.getLogger(__name__)


class _Objections(NamedTuple):
    """The reasons why a model cannot use the cache, and why it then cannot use padded batches either."""

    to_cache: str | None
    to_padding: str | None


_objections: WeakKeyDictionary[Any, _Objections] = WeakKeyDictionary()  # cached, as a trainer makes a policy each step


def take_cache_warning(model: Any) -> str | None:
    """Try the cache on a model. If it fails, the first caller alone gets the words that follow "This model"."""
    if model in _objections:
        return None
    to_cache = why_not_cached(model)
    to_padding = to_cache and _why_not_padded(model)
    _objections[model] = _Objections(to_cache, to_padding)
    if to_padding:
        return f"reads its whole context again for each token, because {to_cache}, and with its own cache {to_padding}"
    return to_cache and f"reads its whole context again for each turn, because {to_cache}"


def _why_not_padded(model: Any) -> str | None:
    """Try a batch of unequal prompts and lengths: some models read their padding, or have no usable cache."""
    policy = TransformersPolicy(model, None)
    text = trial_tokens(model, 10).tolist()
    requests = [Request(tuple(text[:end]), 5 - n, seed=n) for n, end in enumerate((9, 2, 2, 5))]
    try:
        completions = policy._generate_padded(requests)
    except Exception as error:
        return objection_to_error(error)
    gaps = []
    with sampling_mode(model.modules()):
        for request, completion in zip(requests, completions, strict=True):
            ids = torch.tensor(request.prompt_ids + completion.ids, device=model.device)
            logits = model(input_ids=ids[None], use_cache=False).logits[0, :-1]
            expected = logits.float().log_softmax(-1).cpu().gather(1, ids[1:, None].cpu())[-len(completion.ids) :, 0]
            gaps.append(expected - torch.tensor(completion.logprobs))
    is_cast = torch.is_autocast_enabled(model.device.type) or hasattr(model, "_original_forward")  # as by accelerate
    return objection_to_gaps(torch.cat(gaps), exact=model.dtype == torch.float32 and not is_cast)


class TransformersPolicy:
    """Samples from a transformers model, and reports each token's exact log-probability and entropy.

    It samples from the whole distribution. It does not call `model.generate`, which applies the checkpoint's own top-k
    and penalties, has one temperature, length and seed for the batch, and would keep every step's logits for the
    entropies.

    At temperature 0 it takes the likeliest token, and reports the values for temperature 1. Its cache stores a shared
    prefix once, grows to 1.5 times `batch_size` mean requests, and then evicts the least recently used. Attention is
    PyTorch's own, whatever the model was loaded with. Rounding depends on the other requests in the batch. The
    continuous batching of transformers is not used, as it gives no entropies and has one seed.

    Args:
        model: A causal language model or vision-language model.
        tokenizer: The model's tokenizer, or its processor if it can see pictures.
        batch_size: The most sequences that are sampled at once.
    """

    def __init__(self, model: Any, tokenizer: Any, batch_size: int = 128) -> None:
        if batch_size < 1:
            raise ValueError(f"batch_size must be 1 or more, not {batch_size}.")
        if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
            raise ValueError("TransformersPolicy cannot place the virtual tokens of prompt or prefix tuning. Use LoRA.")
        self.model = model
        self.processing_class, self.tokenizer, self._vision = tokenizer, tokenizer_of(tokenizer), vision_of(tokenizer)
        self.batch_size = batch_size
        self.context_length: int | None = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self._base = model.get_base_model() if hasattr(model, "get_base_model") else model  # under a PEFT wrapper
        self._accepted = set(inspect.signature(type(self._base).forward).parameters)
        self._cache_name = "cache" if "cache" in self._accepted else "past_key_values"  # older releases say "cache"

    @classmethod
    def load(cls, name: str, batch_size: int = 128) -> "TransformersPolicy":
        """Load the model or LoRA adapter of this name or folder, on the GPUs if there are any."""
        options = {"device_map": "auto", "dtype": "auto"} if torch.cuda.is_available() else {"dtype": torch.float32}
        check_model(name)
        with naming_missing_folder(name):
            processing = load_processing(name)
        kind = model_class(name, vision_of(processing) is not None)
        return cls(kind.from_pretrained(name, **options), processing, batch_size)

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return complete_all(self.stream(), requests)

    def stream(self) -> RequestStream:
        """Return a stream with its own cache. Clear the stream, or take a new one, when the weights change."""
        if warning := take_cache_warning(self.model):
            logger.warning("This model %s.", warning)
        if (objections := _objections[self.model]).to_cache:
            return BatchStream(self._generate_uncached if objections.to_padding else self._generate_padded)
        cached = CachedStream(self.model, self.tokenizer, self.batch_size, self._vision)
        if self._vision and not reads_pictures_plainly(self._base.config):
            return _SplitByPictures(cached, BatchStream(self._generate_padded))
        return cached

    def _generate_padded(self, requests: Sequence[Request]) -> list[Completion]:
        """Generate in padded batches with the model's own attention and cache."""
        rows = [Draft(request, self.tokenizer) for request in requests]
        by_length = sorted(rows, key=lambda row: (len(row.request.prompt_ids), row.request.prompt_ids))
        groups = defaultdict(list)  # a prompt with pictures is never padded: the model works out its positions
        for row in by_length:
            groups[row.request.pictures and (row.request.pictures, row.request.prompt_ids)].append(row)
        with sampling_mode(self.model.modules()):
            for group in groups.values():
                for start in range(0, len(group), self.batch_size):
                    self._decode(group[start : start + self.batch_size])
        return [row.completion() for row in rows]

    def _generate_uncached(self, requests: Sequence[Request]) -> list[Completion]:
        """Generate by a plain forward pass over the whole text for each token, which works for any architecture."""
        rows = [Draft(request, self.tokenizer) for request in requests]
        options = {"use_cache": False} | ({"logits_to_keep": 1} if "logits_to_keep" in self._accepted else {})
        with sampling_mode(self.model.modules()):
            for row in rows:
                while row.finish is None:
                    ids = torch.tensor([[*row.request.prompt_ids, *row.ids]], device=self.model.device)
                    pictures = picture_inputs(self._vision, row.request.pictures, ids, self._base)
                    extend([row], self.model(input_ids=ids, **options, **pictures).logits[:, -1])
        return [row.completion() for row in rows]

    def _decode(self, rows: list[Draft]) -> None:
        device = self.model.device
        prompts = {ids: i for i, ids in enumerate(dict.fromkeys(row.request.prompt_ids for row in rows))}
        width = max(map(len, prompts))
        ids = torch.tensor([(0,) * (width - len(p)) + p for p in prompts], device=device)
        mask = torch.tensor([[0] * (width - len(p)) + [1] * len(p) for p in prompts], device=device)
        shown = rows[0].request.pictures
        logits, cache = self._forward(ids, mask, None, picture_inputs(self._vision, shown, ids, self._base) or None)

        # Siblings share a prompt: it is read once, and its cache is copied for each.
        source = torch.tensor([prompts[row.request.prompt_ids] for row in rows], device=device)
        cache.reorder_cache(source)
        logits, mask = logits[source], mask[source]

        while True:
            tokens = extend(rows, logits)
            live = [i for i, row in enumerate(rows) if row.finish is None]
            if not live:
                return
            if len(live) < len(rows):
                keep = torch.tensor(live, device=device)
                cache.reorder_cache(keep)
                rows, tokens, mask = [rows[i] for i in live], tokens[keep], mask[keep]
            mask = torch.nn.functional.pad(mask, (0, 1), value=1)
            logits, cache = self._forward(tokens[:, None], mask, cache, {} if shown else None)

    def _forward(
        self, ids: torch.Tensor, mask: torch.Tensor, cache: Any, pictures: dict[str, Any] | None
    ) -> tuple[torch.Tensor, Any]:
        # Positions skip the padding on the left, or a model with learned positions would read another text.
        optional = {"position_ids": (mask.cumsum(-1) - 1).clamp(min=0)[:, -ids.size(1) :], "logits_to_keep": 1}
        if pictures is not None:
            del optional["position_ids"]
        output = self.model(
            input_ids=ids,
            **{"attention_mask": mask} if pictures is None else pictures,
            use_cache=True,
            **{self._cache_name: cache},
            **{name: value for name, value in optional.items() if name in self._accepted},
        )
        return output.logits[:, -1].to(ids.device), getattr(output, self._cache_name)


class _SplitByPictures:
    """A stream that sends requests with pictures to one inner stream, and text-only requests to another."""

    def __init__(self, texts: RequestStream, pictures: RequestStream) -> None:
        self._streams = texts, pictures

    def add(self, key: Any, request: Request) -> None:
        self._streams[bool(request.pictures)].add(key, request)

    def step(self) -> list[tuple[Any, Completion]]:
        return [finished for stream in self._streams for finished in stream.step()]

    def clear(self) -> None:
        for stream in self._streams:
            stream.clear()
