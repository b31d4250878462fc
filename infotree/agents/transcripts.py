"""What a turn read and wrote, in no model's format. Trees store this beside the tokens, for export and the viewer."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from infotree.envs.calls import MalformedCall, ToolCall, parse_calls
from infotree.envs.messages import Message

_CALL_TAG = re.compile(r"<[^<>/]*tool.?call[^<>]*>|\[TOOL_CALLS\]|<\|python_tag\|>")
_UNTAGGED_CALL = re.compile(r'^ {0,3}```|\{\s*"(?:name|type|arguments)"\s*:', re.MULTILINE)
_FAILURE = re.compile(r"^(?:Error:|Traceback \(most recent call last\):|\w+Error: |\[exit \w+ \d+\]$)", re.MULTILINE)


@dataclass(frozen=True)
class Call:
    """A tool call. `arguments` is a JSON object as text."""

    name: str
    arguments: str

    def as_code(self) -> str:
        """Return the call for a person to read. A lone text argument, such as a program, is shown without quotes."""
        try:
            given = dict(json.loads(self.arguments))
        except (ValueError, TypeError):
            return f"{self.name}({self.arguments})"
        if len(given) == 1 and isinstance(text := next(iter(given.values())), str):
            return f"{self.name}:\n{text}" if "\n" in text.strip() else f"{self.name}: {text.strip()}"
        return f"{self.name}({', '.join(f'{name}={value!r}' for name, value in given.items())})"


@dataclass(frozen=True)
class Said:
    """A whole turn of the model. If a call could not be read, there are no `calls`, and `content` has their text."""

    content: str
    reasoning: str = ""
    calls: tuple[Call, ...] = ()


@dataclass(frozen=True)
class Result:
    """What one call returned."""

    name: str
    output: str
    failed: bool = False


@dataclass(frozen=True)
class Prompt:
    """Chat messages in the form of OpenAI's API, and the tools on offer.

    If they continue an earlier turn's conversation, `continues` is that turn's number in the episode, from 0. The
    messages then follow that turn, and its tools are still on offer.
    """

    messages: tuple[Message, ...]
    tools: tuple[dict[str, Any], ...] = ()
    continues: int | None = None

    @staticmethod
    def of(messages: Iterable[Message], tools: Iterable[Any] = (), continues: int | None = None) -> "Prompt":
        """Return a prompt that JSON can store, with each content as one text and without pictures."""
        texts = [message | {"content": _text_of(message.get("content"))} for message in messages]
        plain = json.loads(json.dumps([texts, list(tools)], default=str, skipkeys=True), parse_constant=str)
        return Prompt(tuple(plain[0]), tuple(plain[1]), continues)


def said_with(reasoning: str, words: str, calls: Sequence[ToolCall | MalformedCall]) -> Said:
    """Return a turn from its reasoning, the text after that, and the calls that were read from this text."""
    if not calls or any(isinstance(call, MalformedCall) for call in calls):
        return Said(words, reasoning)
    start = _CALL_TAG.search(words) or _UNTAGGED_CALL.search(words)
    return Said(words[: start.start() if start else None].strip(), reasoning, as_calls(calls))


def as_calls(calls: Sequence[ToolCall | MalformedCall]) -> tuple[Call, ...]:
    whole = (call for call in calls if isinstance(call, ToolCall))
    return tuple(Call(call.name, json.dumps(call.arguments, ensure_ascii=False, default=str)) for call in whole)


def read_text(text: str) -> Said:
    """Read a turn that has any reasoning in `<think>` tags and any calls in `<tool_call>` tags.

    Records leave `said` out wherever this gives it, so what this returns must never change.
    """
    reasoning, words = split_reasoning(text)
    return said_with(reasoning, words, parse_calls(words) if "<tool_call>" in words else ())


def split_reasoning(text: str) -> tuple[str, str]:
    """Return a turn's reasoning and the rest. The tag that opens the reasoning may have been in the prompt."""
    before, mark, after = text.partition("</think>")
    is_opened = before.lstrip().startswith("<think>")
    if not mark or not (is_opened or "<tool_call>" not in before):
        return "", text
    return before.strip().removeprefix("<think>").strip(), after.lstrip()


def unless_in_text(said: Said, text: str) -> Said | None:
    """Return None if `read_text` gives the same, so that most turns are stored only once."""
    return None if said == read_text(text) else said


def results_of(outputs: Iterable[tuple[str, str]]) -> tuple[Result, ...]:
    """Return the results of these (tool, output) pairs. Tools report a failure only in their text."""
    return tuple(Result(name, text, bool(_FAILURE.search(f"{text[:40]}\n{text[-2000:]}"))) for name, text in outputs)


def _text_of(content: Any) -> str:
    if isinstance(content, list):
        parts = (part.get("text") if isinstance(part, dict) else part for part in content)
        return "".join(part for part in parts if isinstance(part, str))
    return "" if content is None else str(content)
