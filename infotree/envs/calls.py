"""The one format in which an environment sees tool calls."""

import json
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NoReturn

_OPEN, _CLOSE = "<tool_call>", "</tool_call>"
_TAG = re.compile(r"</?tool_call>|\Z")
# Matches up to the first tag outside a JSON string. It also stops at a backslash outside a string, which is never
# valid. So scans that start at different tags never agree on what is inside a string, and no character is read more
# than twice.
_BODY = re.compile(r'(?:[^"<\\]++|"(?:[^"\\]++|\\.)*+"|<(?!/?tool_call>))*+', re.DOTALL)
_THINK_OPEN, _THINK_CLOSE = "<think>", "</think>"
_MARK = re.compile("<tool_call>|</?think>")
_FENCE = re.compile(r"```\w*\s(.*)```", re.DOTALL)
_NAMED = re.compile(r'"name"\s*:\s*"([^"\\]{1,100})"')
_WITH_ARGUMENTS = re.compile(r'"(?:arguments|parameters)"\s*:')
_SHAPE = 'a call is a JSON object like {"name": "tool", "arguments": {...}}'


@dataclass(frozen=True)
class ToolCall:
    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class MalformedCall:
    error: str  # what was wrong, in words for the model
    name: str = ""  # the tool's name, if it could be read


def tool_call(name: str, /, **arguments: Any) -> str:
    """Return the text of a call to the tool `name`, to pass to `env.step`. Join several to make one turn."""
    return _OPEN + json.dumps({"name": name, "arguments": arguments}, ensure_ascii=False) + _CLOSE


def malformed_call(error: str) -> str:
    """Return an action that stands for a call which could not be read. The environment shows `error` to the model."""
    return _OPEN + json.dumps({"malformed": error}) + _CLOSE


def parse_calls(action: str, tools: Container[str] = ()) -> list[ToolCall | MalformedCall]:
    """Parse all tool calls of a turn, in linear time. A turn without calls is a final answer.

    Calls inside a closed reasoning block are ignored. A call to one of `tools` needs no tags if it is the whole reply.
    """
    calls: list[ToolCall | MalformedCall] = []
    at, spoken, last_close, length = 0, 0, action.rfind(_THINK_CLOSE), len(action.rstrip())
    while mark := _MARK.search(action, at):
        at = mark.end()
        if mark[0] == _OPEN:
            call, end = _call_at(action, at)
            calls.append(call)
            # A tag that is only mentioned in reasoning must not swallow the text after that reasoning.
            closed = action.find(_THINK_CLOSE, at, end) if isinstance(call, MalformedCall) and not spoken else -1
            at = end if closed < 0 or '"' in action[at:closed] else closed
        elif mark[0] == _THINK_OPEN:
            if at <= last_close:
                at = spoken = action.index(_THINK_CLOSE, at) + len(_THINK_CLOSE)
        elif not spoken and at < length:  # the opening <think> was in the prompt
            calls, spoken = [], at
    return calls or _untagged(action[spoken:].strip(), tools)


def _call_at(action: str, start: int) -> tuple[ToolCall | MalformedCall, int]:
    body = _BODY.match(action, start)
    # If the quotes do not pair up, the call ends at the next tag, even one inside a string.
    end = (body and _TAG.match(action, body.end())) or _TAG.search(action, start)
    assert end is not None  # _TAG matches the end of the text
    return _read_call(action[start : end.start()]), end.start()


def _untagged(text: str, tools: Container[str]) -> list[ToolCall | MalformedCall]:
    """Parse a call without tags: JSON, bare or in one code fence, that names a tool and its arguments.

    If the JSON has the wrong shape, or only a closing tag, return a `MalformedCall` that tells the model the format.
    """
    if text.endswith(_CLOSE) and tools:
        return [MalformedCall(f"{_SHAPE}, and each call stands between {_OPEN} and {_CLOSE}")]
    if fence := _FENCE.fullmatch(text):
        text = fence[1].strip()
    if not text.removeprefix("[").lstrip().startswith("{") or not _WITH_ARGUMENTS.search(text):
        return []
    name = next((name for name in _NAMED.findall(text) if name in tools), None)
    if name is None:
        return []
    call = _read_call(text)
    if isinstance(call, ToolCall):
        return [call] if call.name in tools else []
    return [MalformedCall(f"{call.error}, and each call stands between {_OPEN} and {_CLOSE}", name)]


def _read_call(body: str) -> ToolCall | MalformedCall:
    try:
        call = _read_json(body)
        if isinstance(call, dict) and list(call) == ["malformed"]:
            return MalformedCall(str(call["malformed"])[:400])
        if not isinstance(call, dict) or not isinstance(call.get("name"), str):
            return MalformedCall(_SHAPE)
        arguments = call.get("arguments", {})
        if isinstance(arguments, str):  # as OpenAI's API writes them
            arguments = _read_json(arguments)
    except RecursionError:
        return MalformedCall("the call is nested too deeply")
    except json.JSONDecodeError as error:
        return MalformedCall(f"the call is not valid JSON ({error})")
    except ValueError:
        return MalformedCall("the call holds a number that is too large or not finite")
    if not isinstance(arguments, dict) or ("arguments" not in call and len(call) > 1):
        return MalformedCall(_SHAPE, call["name"])
    return ToolCall(call["name"], arguments)


def _read_json(text: str) -> Any:
    # Allow raw line breaks in strings: models often leave them in code, and they are unambiguous.
    return json.loads(text.strip(), strict=False, parse_constant=_refuse_constant)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(name)
