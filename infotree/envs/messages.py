"""Prompts that are conversations, in the form that chat templates and OpenAI's API take."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

Message = dict[str, Any]

_ROLES = ("system", "developer", "user", "assistant", "tool")


def checked(prompt: Sequence[Mapping[str, Any]]) -> list[Message]:
    """Validate the messages, and return a copy in which each content is one string."""
    if not prompt:
        raise ValueError("A prompt of messages needs one message or more.")
    for message in prompt:
        if not isinstance(message, Mapping) or message.get("role") not in _ROLES:
            raise ValueError(f'A message is a dict whose "role" is one of {", ".join(_ROLES)}, unlike {message!r:.80}.')
    # A data set fills the fields that only some messages have with None.
    given = [{key: value for key, value in message.items() if value is not None} for message in prompt]
    return [copy.deepcopy(message) | {"content": _content(message)} for message in given]


def as_text(messages: Sequence[Message]) -> str:
    """Return the conversation as one string, for use as an observation."""
    if [message["role"] for message in messages] == ["user"]:
        return messages[0]["content"]
    return "\n\n".join(f"{message['role']}: {message['content']}" for message in messages)


def conversation(observation: str, info: Mapping[str, Any]) -> list[Message]:
    """Return the messages that a model sees after `reset`, with any text that a wrapper added to the observation."""
    messages = [dict(message) for message in info.get("messages", ())]
    users = [message for message in messages if message["role"] == "user"]
    text = as_text(messages)
    if text == observation and messages:
        return messages
    if not (users and text and text in observation):
        return [{"role": "user", "content": observation}]
    before, _, after = observation.partition(text)
    users[0]["content"] = before + users[0]["content"]
    users[-1]["content"] += after
    return messages


def _content(message: Message) -> str:
    content = message.get("content", "" if message.get("tool_calls") else None)
    if isinstance(content, list) and all(isinstance(p, Mapping) and isinstance(p.get("text"), str) for p in content):
        return "".join(part["text"] for part in content)
    if not isinstance(content, str):
        raise ValueError(f'The "content" of a message must be text, not {content!r:.80}.')
    return content
