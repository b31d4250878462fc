"""Tokenising a rendered chat so that only the template, never a task or a tool, can write a control token."""

import re
from collections.abc import Sequence
from typing import Any

from infotree.agents.chat.template import PICTURE

_BREAK = "\ufdd0"  # a noncharacter, which Unicode keeps for a program's internal use
_MARKUP = re.compile(r"<.+>|\[.+\]")


class Encoder:
    """A tokenizer wrapper. `defuse` puts a break in each control token of a text, and `encode` splits at breaks."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        spellings = [
            token.content
            for token in tokenizer.added_tokens_decoder.values()
            if len(token.content) > 1 and (token.special or _MARKUP.fullmatch(token.content))
        ]
        self._control = re.compile(f"(?={'|'.join(map(re.escape, spellings)) or '(?!)'})(.)", re.DOTALL)

    def defuse(self, text: str) -> str:
        text = text.encode(errors="replace").decode()  # tokenizers refuse lone surrogates
        text = text.replace(_BREAK, "\ufffd").replace(PICTURE, "\ufffd")
        return self._control.sub(rf"\1{_BREAK}", text)

    def encode(self, rendered: str, after: str = "") -> tuple[int, ...]:
        """Return the ids of `rendered` as they are after the text `after`, or at the start of a text by default."""
        first, *rest = rendered.split(_BREAK)
        ids = self._continuation(first, after)
        for piece in rest:
            ids += self._continuation(piece, "\n")
        return tuple(ids)

    def pieces(self, ids: Sequence[int]) -> list[str] | None:
        """Return the text that each token adds, or None if the tokenizer cannot decode a stream."""
        try:
            from tokenizers.decoders import DecodeStream

            stream, backend = DecodeStream(skip_special_tokens=False), self._tokenizer.backend_tokenizer
            return [stream.step(backend, each) or "" for each in ids]
        except Exception:  # the library raises nothing narrower, and a report's shading must never end a run
            return None

    def _continuation(self, text: str, anchor: str) -> list[int]:
        # SentencePiece adds a space at the start of a text, so a continuation is encoded after an anchor text.
        head, whole = self._ids(anchor), self._ids(anchor + text)
        return whole[len(head) :] if whole[: len(head)] == head else self._ids(text)

    def _ids(self, text: str) -> list[int]:
        return self._tokenizer.encode(text, add_special_tokens=False, verbose=False) if text else []
