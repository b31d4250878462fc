"""gpt-oss's format, in which one turn is several messages: reasoning, perhaps a remark, and a call or an answer."""

import re
from typing import NamedTuple

ANSWER_HEADER = "<|channel|>final<|message|>"
MESSAGE_END = "<|end|>"  # the turn goes on after it
TURN_ENDS = ("<|return|>", "<|call|>")

_CHANNEL = re.compile(r"<\|channel\|>\s*(\w*)")
_RECIPIENT = re.compile(r"(?:^|\s)to=([^\s<]*)")  # the recipient may come before or after the channel


class HarmonyMessage(NamedTuple):
    channel: str | None
    recipient: str | None  # the tool, if the message is a call
    body: str


def messages(turn: str) -> list[HarmonyMessage]:
    """Parse the assistant's messages from a turn's text, which starts inside the first message's header."""
    found = []
    for text in f"assistant{turn}".split("<|start|>"):
        if text.startswith("assistant"):  # a model may make up a tool's reply
            header, _, body = text.removeprefix("assistant").partition("<|message|>")
            channel, recipient = (match and match[1] for match in (_CHANNEL.search(header), _RECIPIENT.search(header)))
            found.append(HarmonyMessage(channel, recipient, body.partition(MESSAGE_END)[0]))
    return found


def visible_text(turn: str) -> str:
    """Return the turn's last final answer, or else its last commentary. Reasoning is never returned."""
    if "<|" not in turn:
        return turn
    said = {message.channel: message.body for message in messages(turn) if message.recipient is None}
    return said.get("final", said.get("commentary", said.get(None, "")))
