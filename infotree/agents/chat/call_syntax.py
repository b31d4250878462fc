"""The call formats that are not JSON: those of Qwen3-Coder, GLM, Gemma 4 and LFM2.

transformers can parse these too, but it trims strings, ends them at the first closing tag and drops what it cannot
read. Here a turn's calls are either read whole, or none of them runs and the model is told why.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from infotree.agents.chat.template import Tools
from infotree.agents.chat.values import literal, typed
from infotree.envs.calls import ToolCall, malformed_call
from infotree.envs.schema import inlined

_NAME = r"[\w.\-/]{1,128}+"


def tagged(name: Any, arguments: Any) -> str:
    """Format a call. Unlike `tool_call`, keep a name or arguments of the wrong type, for the environment to report."""
    return f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>"


class _Cursor:
    """A position in a turn's text, which moves past whatever is matched there."""

    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0

    def take(self, pattern: str) -> re.Match[str] | None:
        if match := re.compile(pattern, re.DOTALL).match(self.text, self.at):
            self.at = match.end()
        return match

    def expect(self, pattern: str, what: str) -> re.Match[str]:
        if match := self.take(pattern):
            return match
        found = self.text[self.at : self.at + 40]
        raise ValueError(f"expected {what} at {repr(found) if found else 'the end of the turn'}")


class Syntax:
    """A reader of one call format. A subclass gives the format's tags, and reads what follows an opening tag."""

    example: str
    opening: str  # a pattern that matches where a call starts
    closing: str  # the tag that ends a call
    value_end: str  # if this tag follows a call, a value held the call's closing tags

    def __call__(self, text: str, tools: Tools) -> str:
        cursor, parts = _Cursor(text), list[str]()
        schemas = {tool["function"]["name"]: tool["function"].get("parameters") or {} for tool in tools}
        try:
            while True:
                prose = cursor.expect(rf".*?(?={self.opening}|\Z)", "text")[0]
                if parts and self.value_end in prose:
                    raise ValueError(f"{self.value_end} follows a finished call; a value cannot hold the call's end")
                if not parts and self.closing in prose:
                    raise ValueError(f"{self.closing} ends a call that was never opened")
                if cursor.at == len(text):
                    return "".join([*parts, prose]).strip()
                parts += [prose, *(tagged(call.name, call.arguments) for call in self._read(cursor, schemas))]
        except (ValueError, RecursionError) as error:
            cause = error if isinstance(error, ValueError) else "the call is nested too deeply"
            return malformed_call(f"no call was run: {cause}. Write a call as {self.example}")

    def _read(self, cursor: _Cursor, schemas: dict[str, Any]) -> Iterator[ToolCall]:
        raise NotImplementedError


class _TaggedArguments(Syntax):
    """A format that writes each value between two tags, with no quotes or escapes."""

    closing = "</tool_call>"
    key_start: str
    _head: str  # patterns of the call's start with its name, of an argument's start with its name, and of the end
    _key: str
    _tail: str
    _padding = ""  # what the template writes on each side of a value

    def _read(self, cursor: _Cursor, schemas: dict[str, Any]) -> Iterator[ToolCall]:
        name = cursor.expect(self._head, "a tool's name")[1]
        schema, arguments = inlined(schemas.get(name, {})), dict[str, Any]()
        while not cursor.take(rf"\s*+(?:{self._tail})"):
            key = cursor.expect(rf"\s*+{self._key}", "an argument or the end of the call")[1].strip()
            # A closing tag is part of the value unless the call goes on after it.
            value = rf"(.*?){self.value_end}(?=\s*+(?:{self.key_start}|{self._tail}))"
            text = cursor.expect(value, f"a value, {self.value_end} and the rest of the call")[1]
            if self.key_start in text:
                raise ValueError(f"{key!r:.60} lacks its {self.value_end}; a value cannot hold {self.key_start}")
            if self._padding and text.startswith(self._padding):  # then a tag that shares its line may be the value's
                gap = re.compile(rf"(\s*+){self.key_start}").match(cursor.text, cursor.at)
                if gap and not (gap[1] and text.endswith(self._padding)):
                    raise ValueError(f"the {self.value_end} of {key!r:.60} must have a line of its own")
            text = text.removeprefix(self._padding).removesuffix(self._padding)
            _add(arguments, key, typed(text, schema.get("properties", {}).get(key, schema.get("additionalProperties"))))
        yield ToolCall(name, arguments)


class FunctionTags(_TaggedArguments):
    """The format of Qwen3-Coder, Qwen3.5 and Nemotron 3. After a sentence, Qwen3-Coder often omits `<tool_call>`."""

    example = "<tool_call>\n<function=NAME>\n<parameter=ARGUMENT>\nVALUE\n</parameter>\n</function>\n</tool_call>"
    opening = rf"<tool_call>|<function={_NAME}>\s*+(?:<parameter=|</function>)"
    key_start, value_end, _padding = "<parameter=", "</parameter>", "\n"
    _head = r"(?:<tool_call>\s*+)?<function=([^<>\n]{1,128})>"
    _key = r"<parameter=([^<>\n]{1,128})>"
    _tail = r"</function>(?:\s*+</tool_call>)?|</tool_call>"


class KeyValueTags(_TaggedArguments):
    """The format of GLM and Laguna."""

    example = "<tool_call>NAME<arg_key>ARGUMENT</arg_key><arg_value>VALUE</arg_value></tool_call>"
    opening = "<tool_call>"
    key_start, value_end = "<arg_key>", "</arg_value>"
    _head = rf"<tool_call>\s*+({_NAME})"
    _key = r"<arg_key>([^<]{1,128})</arg_key>\s*+<arg_value>"
    _tail = "</tool_call>"


class GemmaBraces(Syntax):
    """Gemma 4's format: like JSON, but keys have no quotes, and strings stand unescaped between two `<|"|>`."""

    example = '<|tool_call>call:NAME{ARGUMENT:<|"|>TEXT<|"|>,OTHER:1}<tool_call|>'
    opening, closing, value_end = r"<\|tool_call>", "<tool_call|>", '<|"|>'
    _STRING = r'<\|"\|>(.*?)<\|"\|>'
    _SCALAR = r'"(?:[^"\\]++|\\.)*+"|-?\d[\d.eE+-]*+|[Tt]rue|[Ff]alse|null|None'
    # A key may hold commas or colons. With both, it is more likely a broken value and the next key.
    _KEY = rf'([^:{{}}]{{0,256}}+|[^,{{}}]{{0,256}}?):(?=\s*+(?:<\|"\|>|[\[{{]|(?:{_SCALAR})\s*+[,}}]))'

    def _read(self, cursor: _Cursor, schemas: dict[str, Any]) -> Iterator[ToolCall]:
        name = cursor.expect(rf"<\|tool_call>\s*+call:({_NAME})\s*+(?=\{{)", "call:NAME{")[1]
        arguments = self._value(cursor, set(_field_names(schemas.get(name))))
        cursor.expect(r"\s*+(?:<tool_call\|>|\Z)", self.closing)
        yield ToolCall(name, arguments)

    def _value(self, cursor: _Cursor, fields: set[str]) -> Any:
        if cursor.take(r"\s*+\{"):
            mapping: dict[str, Any] = {}
            for _ in _items(cursor, "}"):
                _add(mapping, self._key(cursor, fields), self._value(cursor, fields))
            return mapping
        if cursor.take(r"\s*+\["):
            return [self._value(cursor, fields) for _ in _items(cursor, "]")]
        if string := cursor.take(rf"\s*+{self._STRING}"):
            return string[1]
        return literal(cursor.expect(rf"\s*+({self._SCALAR})", "a value")[1])

    def _key(self, cursor: _Cursor, fields: set[str]) -> str:
        if quoted := cursor.take(rf"\s*+{self._STRING}"):
            cursor.expect(r"\s*+:", "a colon")
            return quoted[1]
        key = cursor.expect(self._KEY, "a key and its value")[1]
        bare = key.strip().strip('"')
        if self.value_end in key or (bare != key and bare not in fields):
            raise ValueError(f"the key {key!r:.60} must stand between two {self.value_end}")
        return bare


class CallList(Syntax):
    """LFM2's format, a list of Python calls.

    Args:
        raw_quote: The quote around strings, if the template escapes nothing in them. A string in that quote is then
            read as it stands, and any other as in Python.
    """

    example = "<|tool_call_start|>[NAME(ARGUMENT='TEXT', OTHER=1)]<|tool_call_end|>"
    opening, closing, value_end = r"<\|tool_call_start\|>", "<|tool_call_end|>", "<|tool_call_end|>"
    # A triple quote that is never closed must fail, or each further one would be followed to the end of the turn.
    _STRING = r"""(?P<quote>(?>'{3}|"{3}|'|"))(?:[^\\]|\\.)*?(?P=quote)"""
    _AFTER_VALUE = rf"\s*+(?:,\s*+{_NAME}\s*+=|,?\s*+\)\s*+(?:,\s*+{_NAME}\(|\]\s*+(?:<\|tool_call_end\|>|\Z)))"

    def __init__(self, raw_quote: str = "") -> None:
        self._raw_quote = raw_quote

    def _read(self, cursor: _Cursor, schemas: dict[str, Any]) -> Iterator[ToolCall]:
        cursor.expect(rf"{self.opening}\s*+\[(?!\s*+\])", "a list of calls")
        calls, raw = [], list[str]()
        for _ in _items(cursor, "]"):
            name, arguments = cursor.expect(rf"\s*+({_NAME})\(", "a tool's name")[1], dict[str, Any]()
            for _ in _items(cursor, ")"):
                key = cursor.expect(rf"\s*+({_NAME})\s*+=\s*+", "ARGUMENT=")[1]
                if (quote := self._raw_quote) and cursor.take(quote):
                    raw.append(cursor.expect(rf"(.*?){quote}(?={self._AFTER_VALUE})", "a closed string")[1])
                    _add(arguments, key, raw[-1])
                else:
                    _add(arguments, key, self._literal(cursor))
            calls.append(ToolCall(name, arguments))
        # With no escapes, what looks like the next call may be the rest of a string.
        if len(calls) > 1 and any(self._raw_quote in text for text in raw):
            raise ValueError(f"a string that holds {self._raw_quote} has no clear end in a list of several calls")
        cursor.expect(r"\s*+(?:<\|tool_call_end\|>|\Z)", self.closing)
        yield from calls

    def _literal(self, cursor: _Cursor) -> Any:
        start, depth = cursor.at, 0
        while depth or not cursor.take("(?=[,)])"):
            token = cursor.expect(rf"""{self._STRING}|[^'"()\[\]{{}},]++|[^'"]""", "a whole value")[0]
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        return literal(cursor.text[start : cursor.at])


def _items(cursor: _Cursor, end: str) -> Iterator[None]:
    """Yield once for each item of a list with commas, for the caller to read, and then move past the bracket `end`."""
    while not cursor.take(rf"\s*+\{end}"):
        yield
        cursor.expect(rf"\s*+(?:,|(?=\{end}))", f"a comma or {end}")


def _add(mapping: dict[str, Any], key: str, value: Any) -> None:
    if key in mapping:
        raise ValueError(f"{key!r:.60} is given twice")
    mapping[key] = value


def _field_names(schema: Any) -> Iterator[str]:
    if isinstance(schema, dict):
        yield from fields if isinstance(fields := schema.get("properties"), dict) else ()
        schema = list(schema.values())
    for part in schema if isinstance(schema, list) else ():
        yield from _field_names(part)
