"""A model's reply, in one form for both of OpenAI's APIs."""

import json
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Json = dict[str, Any]
Finish = Literal["stop", "length", "content_filter"]

OUTPUT_ITEMS = "output_items"  # the key under which a message keeps the Responses API's own form of itself


class Call(NamedTuple):
    """A tool call. `arguments` is the text that the model wrote, which may not be valid JSON."""

    id: str | None
    name: str
    arguments: str

    @staticmethod
    def of(call_id: str | None, function: Json) -> "Call":
        arguments = function.get("arguments") or "{}"
        if not isinstance(arguments, str):  # some servers send the parsed object
            arguments = json.dumps(arguments, ensure_ascii=False)
        return Call(call_id, function["name"], arguments)

    @property
    def arguments_for_history(self) -> str:
        """The arguments, or an empty object if they are broken. Servers refuse a history that holds a broken call."""
        try:
            return self.arguments if isinstance(json.loads(self.arguments), dict) else "{}"
        except (ValueError, RecursionError):
            return "{}"


@dataclass(frozen=True)
class Reply:
    """What a model wrote for one request.

    Attributes:
        content: The text that is meant for the reader, and so the only text to grade.
        reasoning: As much of the reasoning as the server shows.
        refusal: The text with which the model declined to answer, if the server marks it as such.
        calls: The tool calls.
        finish: Why the model stopped.
        tokens: How many tokens the model wrote, reasoning included, or 0 if the server does not say.
        message: The reply as a message for the next request, with everything that the server needs back.
    """

    content: str
    reasoning: str
    refusal: str
    calls: list[Call]
    finish: Finish
    tokens: int
    message: Json


def text_in(content: str | list[Json] | None, *kinds: str) -> str:
    """Join the text of the parts whose type is one of `kinds`. A plain string counts as a part of type "text"."""
    parts = [{"type": "text", "text": content}] if isinstance(content, str) else content or []
    return "".join(_text(part) for part in parts if part["type"] in kinds)


def _text(value: Any) -> str:
    """Return the text of a part. Providers nest reasoning in further parts, under several names."""
    if isinstance(value, list):
        return "".join(map(_text, value))
    if isinstance(value, dict):
        return _text([value.get(name) for name in ("text", "refusal", "thinking", "summary", "content")])
    return value or ""
