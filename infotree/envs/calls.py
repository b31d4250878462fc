"""The one format in which an environment sees tool calls."""

import json
import re
from dataclasses import dataclass
from typing import Any, NoReturn

_OPEN, _CLOSE = "<tool_call>", "</tool_call>"
_TAG = re.compile(r"</?tool_call>|\Z")
# Runs up to the first tag outside a JSON string. It also stops at a backslash outside a string, which is never
# valid. That keeps scans from different tags out of step, so that no character is read more than twice.
_BODY = re.compile(r'(?:[^"<\\]++|"(?:[^"\\]++|\\.)*+"|<(?!/?tool_call>))*+', re.DOTALL)
_SHAPE = 'a call is a JSON object like {"name": "tool", "arguments": {...}}'


@dataclass(frozen=True)
class Call:
    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True)
class MalformedCall:
    error: str  # what was wrong, in words for the model
    name: str = ""  # the tool's name, if that much could be read


def tool_call(name: str, /, **arguments: Any) -> str:
    """Write the action that calls one tool. Join several to make one turn."""
    return _OPEN + json.dumps({"name": name, "arguments": arguments}, ensure_ascii=False) + _CLOSE


def parse_calls(action: str) -> list[Call | MalformedCall]:
    """Read every call of a turn, in linear time. A turn without any is a final answer."""
    calls = []
    start = action.find(_OPEN)
    while start >= 0:
        start += len(_OPEN)
        body = _BODY.match(action, start)
        # If the quotes do not pair up, the call ends at the next tag wherever that stands.
        end = (body and _TAG.match(action, body.end())) or _TAG.search(action, start)
        assert end is not None  # _TAG matches the end of the text
        calls.append(_read_call(action[start : end.start()]))
        start = action.find(_OPEN, end.start())
    return calls


def _read_call(body: str) -> Call | MalformedCall:
    try:
        call = _read_json(body)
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
    return Call(call["name"], arguments)


def _read_json(text: str) -> Any:
    # Models often leave raw line breaks in a string of code, and there is only one way to read those.
    return json.loads(text.strip(), strict=False, parse_constant=_refuse_constant)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(name)
