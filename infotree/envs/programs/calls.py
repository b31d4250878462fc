"""A program's call to the model and its answer, in one form for both of OpenAI's APIs."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

from infotree.envs.messages import Message
from infotree.openai_api.reply import Json, Reply


class RequestError(Exception):
    """The endpoint refuses a request. The program gets this as an error of OpenAI's API."""

    def __init__(self, message: str, param: str | None = None, code: str | None = None, status: int = 400) -> None:
        super().__init__(message)
        self.param, self.code, self.status = param, code, status

    @classmethod
    def unsupported(cls, param: str, what: str = "") -> Self:
        return cls(f"InfoTree's endpoint does not support {what or param}.", param, "unsupported_parameter")

    @classmethod
    def wrong_key(cls) -> Self:
        return cls("This API key is wrong, or its episode has ended.", code="invalid_api_key", status=401)


@dataclass(frozen=True)
class ModelCall:
    """One request of a program.

    Attributes:
        messages: As for chat completions, with each content as one string. A tool's message has the tool's name.
        tools: The schemas of the functions that the model may call.
        stop: Strings at which the reply ends.
        max_tokens: The most tokens that the program allows this reply.
        most_calls: The most tool calls that the program allows this reply.
        overridden: The sampling settings that the request has, and that the run's own replace.
        has_instructions: Whether the first message is the `instructions` of the Responses API.
        continues: The number of the episode's earlier call whose messages and reply this one starts with.
        inherited: How many messages that is.
    """

    messages: tuple[Message, ...]
    tools: tuple[Json, ...] = ()
    stop: tuple[str, ...] = ()
    max_tokens: int | None = None
    most_calls: int | None = None
    overridden: tuple[str, ...] = ()
    has_instructions: bool = False
    continues: int | None = None
    inherited: int = 0
    conversation_name: bytes = field(default=b"", repr=False)  # the last of `prefix_names`, which `History` fills in

    @cached_property
    def name(self) -> bytes:
        """A digest that is equal for requests that the model cannot tell apart."""
        conversation = self.conversation_name or self.prefix_names()[-1]
        return _digest(conversation, [self.stop, self.max_tokens, self.most_calls])

    def prefix_names(self) -> list[bytes]:
        """Return a digest of the tools with the first n messages, for each n from 0."""
        return list(accumulate(self.messages, name_with, initial=_digest(b"", self.tools)))

    def difference_from(self, other: "ModelCall") -> str:
        """Say in words where this request first differs from `other`."""
        for number, (ours, theirs) in enumerate(zip(self.messages, other.messages, strict=False), start=1):
            if _meaning(ours) != _meaning(theirs):
                one, two = (each["content"] + json.dumps(_meaning(each)[2] or "").strip('"') for each in (ours, theirs))
                at = next(
                    (n for n, (a, b) in enumerate(zip(one, two, strict=False)) if a != b), min(len(one), len(two))
                )
                shown = slice(max(at - 30, 0), at + 50)
                return f"its message {number} ({ours['role']}) has {one[shown]!r}, not {two[shown]!r}"
        if len(self.messages) != len(other.messages):
            return f"it has {len(self.messages)} messages, not {len(other.messages)}"
        return "it has other tools" if self.tools != other.tools else "it has other limits"


@dataclass(frozen=True)
class Answer:
    """The action of a program's environment: the model's reply, and the call that it is for."""

    call: ModelCall
    reply: Reply
    prompt_tokens: int = 0
    is_whole: bool = True  # False if a part of what the model wrote is held back, such as a stop string

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def assistant_message(reply: Reply) -> Message:
    """Return the reply as the message with which a program would continue its conversation."""
    calls = [
        {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}
        for call in reply.calls
    ]
    return {"role": "assistant", "content": reply.content} | ({"tool_calls": calls} if calls else {})


def name_with(before: bytes, message: Message) -> bytes:
    """Return the digest of a conversation with one more message."""
    return _digest(before, _meaning(message))


def _meaning(message: Message) -> tuple[str, str, list[Any]]:
    """Leave out what clients change when they send a reply back: ids, reasoning, outer spaces and JSON's layout."""
    if message["role"] != "assistant":
        return message["role"], message["content"], []
    text = message["content"].strip()
    text = text.partition("</think>")[2].strip() if text.startswith("<think>") and "</think>" in text else text
    functions = [call["function"] for call in message.get("tool_calls", ())]
    return "assistant", text, [[function["name"], _parsed(function["arguments"])] for function in functions]


def _parsed(arguments: str) -> Any:
    try:
        return json.loads(arguments, parse_float=lambda text: int(f) if (f := float(text)).is_integer() else f)
    except (ValueError, RecursionError):
        return arguments


def _digest(before: bytes, value: Any) -> bytes:
    return hashlib.blake2b(before + json.dumps(value, sort_keys=True).encode(), digest_size=16).digest()
