"""Readers that rewrite a model family's tool calls in the one format that environments read."""

import copy
import json
import logging
import re
from collections.abc import Callable
from typing import Any

from infotree.agents.template import Template, Tools
from infotree.envs.calls import tool_call

logger = logging.getLogger(__name__)

Reader = Callable[[str, Tools], str]  # a turn's text, without reasoning and end-of-turn token, to an action

_FENCED_PYTHON = re.compile(r"^ {0,3}```(?:python3?|py)[ \t]*\r?\n(.*?)^ {0,3}```", re.DOTALL | re.MULTILINE)
_BARE_CALL = re.compile(r'\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:')
_PYTHON_TAG = "<|python_tag|>"


def native_reader(tokenizer: Any, template: Template) -> Reader | None:
    """The reader of the template's own call format, if it has one that we can read."""
    if template.sample_call is None:
        return None
    if template.call_end:
        sample = "".join(template.sample_call.split())
        if '<tool_call>{"name":"probe","arguments":' in sample:
            return _read_tagged
        if '{"name":"probe","parameters":' in sample:
            return _read_bare_json
        if reader := _library_reader(tokenizer, template):
            return reader
    logger.warning("The chat template's own tool-call format is unknown, so the prompt asks for <tool_call> tags.")
    return None


def _read_tagged(text: str, tools: Tools) -> str:
    """Qwen and Hermes write `<tool_call>{...}</tool_call>`, as environments do."""
    return text


def _read_bare_json(text: str, tools: Tools) -> str:
    """Llama 3 writes `{"name": ..., "parameters": ...}`, or after its python tag either that or plain code."""
    if not (match := _BARE_CALL.search(text)):
        _, tag, code = text.partition(_PYTHON_TAG)
        return tool_call("python", code=code) if tag else text
    if _PYTHON_TAG not in text and text[: match.start()].strip() and '"parameters"' not in text:
        return text  # an answer that quotes some JSON
    calls: list[str] = []
    while match:
        try:
            call, end = json.JSONDecoder().raw_decode(text, match.start())
        except (ValueError, RecursionError):
            return "".join(calls) + _unreadable(text[match.start() :])
        calls.append(_tagged(call["name"], call.get("parameters", call.get("arguments", {}))))
        match = _BARE_CALL.search(text, end)
    return "".join(calls)


def read_fenced(text: str) -> str:
    """One call of the python tool for each fenced block; empty if there is none."""
    return "".join(tool_call("python", code=code) for code in _FENCED_PYTHON.findall(text))


def _library_reader(tokenizer: Any, template: Template) -> Reader | None:
    """The parser of transformers, for a family whose response template the tokenizer or TRL has."""
    from trl.chat_template_utils import add_response_schema

    if getattr(tokenizer, "response_template", None) is None:
        try:
            tokenizer = add_response_schema(copy.copy(tokenizer))
        except ValueError:
            return None
    opening = template.opening.rstrip()
    opening = opening.removesuffix("<think>") if opening.endswith("<think>") else template.opening  # already cut off

    def read(text: str, tools: Tools) -> str:
        try:
            message = tokenizer.parse_response(text + template.call_end, prefix=opening, tools=list(tools))
            calls = [call["function"] for call in message.get("tool_calls", [])]
            if calls:
                return "".join(_tagged(call["name"], call.get("arguments") or {}) for call in calls)
        except (ValueError, TypeError, KeyError, RecursionError):
            return _unreadable(text)
        return (message.get("content") or "").removesuffix(template.call_end)

    return read


def _tagged(name: Any, arguments: Any) -> str:
    """Unlike `tool_call`, this passes on a name or arguments of the wrong type, for the environment to report."""
    return f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>"


def _unreadable(text: str) -> str:
    """A call that the environment reports as malformed, where the bare text would be graded as an answer."""
    return f"<tool_call>{text}"
