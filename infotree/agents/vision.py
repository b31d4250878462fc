"""A vision-language model's processor: the tokens that stand for a picture, and the tensors that go with them."""

import functools
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, proxy

from infotree.agents.image_spans import ImageSpan, Picture

_CACHED_PICTURES = 32  # pictures whose tensors are cached
TOKEN_TYPES = ("token_type_ids", "mm_token_type_ids")
_visions: WeakKeyDictionary[Any, "Vision"] = WeakKeyDictionary()


def tokenizer_of(processing: Any) -> Any:
    return processing.tokenizer if hasattr(processing, "image_processor") else processing


def vision_of(processing: Any) -> "Vision | None":
    """Return the processor's `Vision`, or None for a tokenizer. All callers share one `Vision`, and so its cache."""
    if not hasattr(processing, "image_processor"):
        return None
    return _visions.get(processing) or _visions.setdefault(processing, Vision(processing))


class Vision:
    """A processor's view of pictures. A sampled token that is `reserved` for them ends the turn, and is read as EOS.

    Attributes:
        marker: The text that a chat template writes for a picture.
        slot: The placeholder token whose embeddings the model replaces with a picture's.
    """

    def __init__(self, processor: Any) -> None:
        self._processor, tokenizer = proxy(processor), processor.tokenizer
        self.marker = str(getattr(processor, "boi_token", None) or processor.image_token)
        self._marker_id: int = tokenizer.convert_tokens_to_ids(self.marker)
        self.slot: int = tokenizer.convert_tokens_to_ids(str(getattr(tokenizer, "image_token", processor.image_token)))
        self.reserved = frozenset((self.slot, self._marker_id))
        self._eos_id: int = tokenizer.eos_token_id
        self._processed = functools.lru_cache(_CACHED_PICTURES)(self._process)

    def show(self, picture: Picture, start: int) -> tuple[tuple[int, ...], ImageSpan]:
        ids = self._processed(picture)[0]
        return ids, ImageSpan(picture.name, start, len(ids), self._marker_id, picture)

    def find(self, ids: Sequence[int], pictures: Sequence[Picture]) -> tuple[ImageSpan, ...]:
        """Return the span of each picture in `ids`, which the processor produced."""
        found: list[ImageSpan] = []
        for picture in pictures:
            own = trimmed = self._processed(picture)[0]
            while len(trimmed) > 1 and not self._processor.tokenizer.decode(trimmed[:1]).strip():
                trimmed = trimmed[1:]  # white space at its edges may merge with the text around it
            while len(trimmed) > 1 and not self._processor.tokenizer.decode(trimmed[-1:]).strip():
                trimmed = trimmed[:-1]
            starts = range(found[-1].end if found else 0, len(ids))
            runs = ((n, run) for n in starts for run in (own, trimmed) if ids[n] == run[0])
            places = ((n, len(run)) for n, run in runs if tuple(ids[n : n + len(run)]) == run)
            if (place := next(places, None)) is None:
                raise ValueError("The chat template left a picture out of the prompt.")
            found.append(ImageSpan(picture.name, *place, self._marker_id, picture))
        return tuple(found)

    def defuse(self, text: str) -> str:
        """Insert a space into each reserved token that `text` spells, so that the token is read as plain text."""
        for token in self._processor.tokenizer.convert_ids_to_tokens(sorted(self.reserved)):
            text = text.replace(token, f"{token[0]} {token[1:]}")
        return text

    def as_read(self, ids: Sequence[int], shown: Sequence[ImageSpan]) -> tuple[int, ...]:
        """Return the ids as the model must read them: reserved tokens outside the pictures' spans become EOS."""
        read = [self._eos_id if token in self.reserved else token for token in ids]
        for each in shown:
            read[each.start : each.end] = ids[each.start : each.end]
        return tuple(read)

    def tensors(self, picture: Picture) -> dict[str, Any]:
        return self._processed(picture)[1]

    def _process(self, picture: Picture) -> tuple[tuple[int, ...], dict[str, Any]]:
        options = {"add_special_tokens": False, "return_tensors": "pt"}
        fields = dict(self._processor(text=[self.marker], images=[[picture.image]], **options))
        ids = tuple(fields.pop("input_ids")[0].tolist())
        if "cross_attention_mask" in fields:
            raise ValueError("This model sees pictures through cross-attention, which InfoTree does not support.")
        return ids, {name: each for name, each in fields.items() if name not in ("attention_mask", *TOKEN_TYPES)}
