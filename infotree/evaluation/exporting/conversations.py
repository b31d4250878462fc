"""Turns a stored episode back into the chat messages that its model read and wrote, in no model's own format."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

from infotree.agents.loop import Turn
from infotree.agents.transcripts import Prompt, Said, read_text
from infotree.envs.messages import Message
from infotree.search.nodes import Node
from infotree.search.tree import Tree


class Exchange(NamedTuple):
    """One whole turn of an episode, with all that the model had read of its conversation."""

    before: list[Message]
    reply: Message
    tools: tuple[dict[str, Any], ...]
    continues: int | None  # the earlier turn whose conversation this one extends
    turn: Turn
    node: Node | None  # where it ends, or None for a turn that was played before the root


def exchanges(tree: Tree, leaf: Node) -> list[Exchange]:
    """Return each turn of an episode. An agent program's turns may belong to several conversations."""
    turns: list[tuple[Turn, Said, Node | None]]
    turns = [(each.turn, each.turn.said or read_text(each.turn.text), None) for each in tree.first_turns]
    turns += [(nodes[-1].turn, tree.said(nodes[-1]), nodes[-1]) for nodes in tree.turns(leaf)]
    found: list[Exchange] = []
    for number, (turn, said, node) in enumerate(turns):
        if turn.request:
            request = turn.request
        elif found:
            request = Prompt(_answers(found[-1]), continues=number - 1)
        else:
            request = Prompt(tree.messages or ({"role": "user", "content": tree.prompt},), tree.tools)
        earlier = None if request.continues is None else found[request.continues]
        before = _extended([*earlier.before, earlier.reply] if earlier else [], request.messages)
        reply = _extended(before, (_message(said),))[-1]
        found.append(
            Exchange(before, reply, earlier.tools if earlier else request.tools, request.continues, turn, node)
        )
    return found


def _message(said: Said) -> Message:
    message: Message = {"role": "assistant", "content": said.content}
    if said.reasoning:  # templates read it under either name
        message |= {"reasoning_content": said.reasoning, "thinking": said.reasoning}
    calls = [{"function": {"name": call.name, "arguments": call.arguments}} for call in said.calls]
    return message | {"tool_calls": calls} if calls else message


def _answers(last: Exchange) -> tuple[Message, ...]:
    """Return the messages with which the environment answered a turn."""
    turn, calls = last.turn, last.reply.get("tool_calls", ())
    results = [(result.name, result.output) for result in turn.results]
    if calls and not (results or last.tools):  # an earlier release stored neither the results nor the schemas
        results = [(calls[0]["function"]["name"], turn.observation)]
    if not (results and calls):  # a tool's message must follow a call, so the error of an unread one is the user's
        return ({"role": "user", "content": turn.observation},)
    return tuple({"role": "tool", "name": name, "content": output} for name, output in results)


def _extended(conversation: list[Message], messages: tuple[Message, ...]) -> list[Message]:
    """Add messages as chat templates take them: arguments are objects, and a call's id depends only on its place."""
    conversation = list(conversation)
    for message in messages:
        if calls := message.get("tool_calls"):
            message = message | {"tool_calls": [_call(call, len(conversation), n) for n, call in enumerate(calls)]}
        elif message["role"] == "tool":
            asked = max((n for n, each in enumerate(conversation) if each["role"] != "tool"), default=0)
            message = message | {"tool_call_id": _call_id(asked, len(conversation) - asked - 1)}
        conversation.append(message)
    return conversation


def _call(call: dict[str, Any], place: int, number: int) -> dict[str, Any]:
    function = dict(call.get("function", call))
    with suppress(ValueError, TypeError):
        function["arguments"] = json.loads(function.get("arguments", "{}"), parse_constant=str)
    return {"id": _call_id(place, number), "type": "function", "function": function}


def _call_id(place: int, number: int) -> str:
    return f"c{place:05}{number:03}"  # Mistral's template demands nine letters and digits
