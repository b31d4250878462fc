"""Readers that rewrite a model family's tool calls in the one format that environments read."""

import json
import logging
import re
from collections.abc import Callable
from typing import Any

from infotree.agents.chat import harmony
from infotree.agents.chat.call_syntax import CallList, FunctionTags, GemmaBraces, KeyValueTags, tagged
from infotree.agents.chat.template import ChatTemplate, Tools
from infotree.envs.calls import malformed_call, tool_call

logger = logging.getLogger(__name__)

Reader = Callable[[str, Tools], str]  # turns a turn's text (no think block or end-of-turn token) into an action

_FENCED_PYTHON = re.compile(r"^ {0,3}```(?:python3?|py)[ \t]*\r?\n(.*?)^ {0,3}```", re.DOTALL | re.MULTILINE)
_BARE_CALL = re.compile(r'\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:')
_PYTHON_TAG = "<|python_tag|>"
_BROKEN_BARE_CALL = 'the call is not valid JSON. Write it as {"name": "NAME", "parameters": {"ARGUMENT": "VALUE"}}'
_BROKEN_BODY = 'the message to a tool must be one JSON object, such as {"ARGUMENT": "VALUE"}'
_CALL_TAG = re.compile(r"<[^<>/]*tool.?call[^<>]*>")


def native_reader(tokenizer: Any, template: ChatTemplate) -> Reader | None:
    """Return the reader for the template's own tool-call format, or None if there is no format that we can read."""
    if template.sample_call is None:
        return None
    if template.is_harmony:
        return _read_harmony
    if template.call_end:
        sample = "".join(template.sample_call.split())
        if '<tool_call>{"name":"probe","arguments":' in sample:
            return _read_tagged
        if '{"name":"probe","parameters":' in sample:
            return _read_bare_json
        if "<tool_call><function=probe><parameter=x>" in sample:
            return FunctionTags()
        if "<tool_call>probe<arg_key>x</arg_key><arg_value>" in sample:
            return KeyValueTags()
        if '<|tool_call>call:probe{x:<|"|>' in sample:
            return GemmaBraces()
        if "<|tool_call_start|>[probe(" in sample:
            unescaped = re.search(r"x=(.)a\\b", template.as_sampled("", [("probe", {"x": "a\\b"})])[0])
            return CallList(unescaped[1] if unescaped else "")
        if reader := _library_reader(tokenizer, template):
            return reader
    logger.warning("The chat template's own tool-call format is unknown, so the prompt asks for <tool_call> tags.")
    return None


def _read_tagged(text: str, tools: Tools) -> str:
    """Return the text unchanged: Qwen and Hermes write `<tool_call>{...}</tool_call>`, which environments read."""
    return text


def _read_bare_json(text: str, tools: Tools) -> str:
    """Read Llama 3's calls: `{"name": ..., "parameters": ...}`, or after its python tag that JSON or plain code."""
    if not (match := _BARE_CALL.search(text)):
        _, tag, code = text.partition(_PYTHON_TAG)
        return tool_call("python", code=code) if tag else text
    if _PYTHON_TAG not in text and text[: match.start()].strip() and '"parameters"' not in text:
        return text  # an answer that quotes some JSON
    calls: list[str] = []
    while match:
        try:
            call, end = json.JSONDecoder(strict=False).raw_decode(text, match.start())
        except (ValueError, RecursionError):
            return "".join(calls) + malformed_call(_BROKEN_BARE_CALL)
        calls.append(tagged(call["name"], call.get("parameters", call.get("arguments", {}))))
        match = _BARE_CALL.search(text, end)
    return "".join(calls)


def _read_harmony(text: str, tools: Tools) -> str:
    """Read gpt-oss's calls: messages to `functions.NAME`, or plain code sent to `python`, as it was trained to do."""
    calls = []
    for _, recipient, body in harmony.messages(text) if "<|" in text else ():
        if recipient is not None:
            try:
                arguments = json.loads(body, strict=False)
            except (ValueError, RecursionError):
                arguments = None
            if recipient == "python" and not isinstance(arguments, dict):
                arguments = {"code": body}
            name = recipient.removeprefix("functions.")
            calls.append(tagged(name, arguments) if isinstance(arguments, dict) else malformed_call(_BROKEN_BODY))
    return "".join(calls) or harmony.visible_text(text)


def read_fenced(text: str) -> str:
    """Return one call of the python tool for each fenced Python block, or "" if there is no such block."""
    return "".join(tool_call("python", code=code) for code in _FENCED_PYTHON.findall(text))


def _library_reader(tokenizer: Any, template: ChatTemplate) -> Reader | None:
    """Return a reader that uses transformers' parser, if the tokenizer has a response template for it."""
    tag = _CALL_TAG.search(template.sample_call or "")
    if not tag or getattr(tokenizer, "response_template", None) is None:
        return None
    closing = "</think>" if template.opens_reasoning else ""  # the reasoning is already cut off

    def read(text: str, tools: Tools) -> str:
        try:
            message = tokenizer.parse_response(
                closing + text + template.call_end, prefix=template.opening, tools=list(tools)
            )
            calls = [call["function"] for call in message.get("tool_calls", [])]
            action = "".join(tagged(call["name"], call.get("arguments") or {}) for call in calls)
            content = (message.get("content") or "").removesuffix(template.call_end)
        except (ValueError, TypeError, KeyError, RecursionError):
            action, content = "", text
        # The tag says whether the turn calls. A parser may drop a broken call, or see one in plain text.
        if tag[0] in text:
            return action or malformed_call("the call cannot be read. Write it in the format that the prompt shows")
        return text if action else content

    return read
