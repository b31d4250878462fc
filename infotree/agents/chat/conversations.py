"""Pure functions that put OpenAI's chat messages into the form that a chat template takes."""

import json
from collections.abc import Sequence

from infotree.agents.chat.template import Message, call_id
from infotree.envs.calls import tool_call
from infotree.openai_api.reply import Call


def for_template(
    messages: Sequence[Message], shows_calls: bool, takes_any_order: bool, is_start: bool
) -> list[Message]:
    """Return the messages as a template can show them.

    Args:
        shows_calls: If not, calls and their results become tagged text.
        takes_any_order: If not, a later system message becomes the user's, and neighbours of one role are joined.
        is_start: Whether the messages begin the conversation.
    """
    shown: list[Message] = []
    ids: dict[str, str] = {}  # a client's ids may be random, and some templates print them
    for given in messages:
        message = _with_calls(given, ids) if shows_calls else _with_tags(given)
        is_opening = is_start and all(each["role"] == "system" for each in (*shown, message))
        if message["role"] == "system" and not (is_opening or takes_any_order):
            message["role"] = "user"
        is_result = given["role"] == "tool"
        joins = is_opening or (is_result and not shows_calls) or not (takes_any_order or is_result)
        if joins and shown and shown[-1]["role"] == message["role"] and "tool_calls" not in shown[-1]:
            message["content"] = shown.pop()["content"] + ("\n" if is_result else "\n\n") + message["content"]
        shown.append(message)
    return shown


def _with_calls(message: Message, ids: dict[str, str]) -> Message:
    def renamed(given: str | None) -> str:
        return ids.setdefault(given or "", call_id(len(ids)))

    if message["role"] == "tool":
        return message | {"tool_call_id": renamed(message["tool_call_id"])}
    calls = [
        {"id": renamed(call.id), "type": "function", "function": {"name": call.name, "arguments": _arguments(call)}}
        for call in _calls(message)
    ]
    return message | ({"tool_calls": calls} if calls else {})


def _with_tags(message: Message) -> Message:
    if message["role"] == "tool":
        return {"role": "user", "content": tool_response(message["content"])}
    calls = "".join(tool_call(call.name, **_arguments(call)) for call in _calls(message))
    return {"role": message["role"], "content": message["content"] + calls}


def tool_response(output: str) -> str:
    """Return a tool's output as the user's text, for a template that has no place for it."""
    return f"<tool_response>\n{output}\n</tool_response>"


def _calls(message: Message) -> list[Call]:
    return [Call.of(each["id"], each["function"]) for each in message.get("tool_calls", ())]


def _arguments(call: Call) -> Message:
    return json.loads(call.arguments_for_history)
