"""The server's side of the Responses API. A request is rewritten as one for chat completions, and read as that."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from infotree.envs.messages import Message
from infotree.envs.programs import chat_completions
from infotree.envs.programs.calls import Answer, ModelCall, RequestError, assistant_message
from infotree.openai_api.reply import Json

_TRANSLATED = {"input", "instructions", "previous_response_id", "tools", "max_output_tokens", "reasoning", "text"}
_ONLY: Json = {"background": False, "truncation": "disabled"}  # options that are refused unless they have this value
_INCLUDABLE = {"reasoning.encrypted_content"}  # the endpoint keeps the reasoning itself, so it need not be sent back


def read(body: Json, earlier: Sequence[Answer]) -> ModelCall:
    """Check a request's body, and return the call that it makes. `earlier` has the episode's answers so far.

    Raises:
        RequestError: The request is malformed, or has an option that cannot be honoured.
    """
    body = {name: value for name, value in body.items() if value is not None and value != _ONLY.get(name)}
    if "input" not in body:
        raise RequestError("Missing required parameter: input.", "input", "missing_required_parameter")
    try:
        if not _INCLUDABLE.issuperset(body.pop("include", ())):
            raise RequestError.unsupported("include", "that value of include")
        system = [{"role": "system", "content": body["instructions"]}] if body.get("instructions") else []
        chat = {name: value for name, value in body.items() if name not in _TRANSLATED} | {
            "messages": [*system, *_previous(body.get("previous_response_id"), earlier), *_messages(body["input"])],
            "tools": list(map(_tool, body.get("tools", ()))),
            "max_tokens": body.get("max_output_tokens"),
            "reasoning_effort": body.get("reasoning", {}).get("effort"),
            "verbosity": body.get("text", {}).get("verbosity"),
            "response_format": body.get("text", {}).get("format"),
        }
    except (TypeError, KeyError, AttributeError) as error:
        cause = f"an item has no {error}" if isinstance(error, KeyError) else "a field has the wrong type"
        raise RequestError(f"The request is malformed: {cause}.", "input", "invalid_value") from None
    return replace(chat_completions.read(chat), has_instructions=bool(system))


def _previous(response_id: str | None, earlier: Sequence[Answer]) -> list[Message]:
    """Return the conversation that ended in an earlier response. As at OpenAI, its instructions do not carry over."""
    if response_id is None:
        return []
    for number, answer in enumerate(earlier):
        if response_id == f"resp_{number}":
            return [*answer.call.messages[answer.call.has_instructions :], assistant_message(answer.reply)]
    message = f"This episode has no response with the id {response_id!r:.60}."
    raise RequestError(message, "previous_response_id", "previous_response_not_found")


def _messages(items: Any) -> list[Message]:
    messages: list[Message] = []
    for item in [{"role": "user", "content": items}] if isinstance(items, str) else items:
        kind = item.get("type") or "message"
        if kind == "message":
            messages.append({"role": item["role"], "content": item["content"]})
        elif kind == "function_call":
            if not messages or messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant"})
            call = {"id": item["call_id"], "function": {"name": item["name"], "arguments": item["arguments"]}}
            messages[-1].setdefault("tool_calls", []).append(call)
        elif kind == "function_call_output":
            messages.append({"role": "tool", "tool_call_id": item["call_id"], "content": item["output"]})
        elif kind != "reasoning":
            raise RequestError.unsupported("input", f"items of the type {kind!r:.40}")
    return messages


def _tool(tool: Json) -> Json:
    if tool["type"] != "function":
        raise RequestError.unsupported("tools", f"tools of the type {tool['type']!r:.40}")
    return {"type": "function", "function": tool}


def response(answer: Answer, number: int, body: Json) -> Json:
    """Return the response to the episode's call of that number. It holds nothing that a replay would not repeat."""
    reply, output = answer.reply, list[Json]()
    status = "completed" if reply.finish == "stop" else "incomplete"
    if reply.reasoning:
        thought = {"type": "reasoning_text", "text": reply.reasoning}
        output.append({"type": "reasoning", "id": f"rs_{number}", "summary": [], "content": [thought]})
    if reply.content or not reply.calls:
        text = {"type": "output_text", "text": reply.content or reply.refusal, "annotations": [], "logprobs": []}
        output.append({"type": "message", "id": f"msg_{number}", "role": "assistant", "content": [text]})
    for call in reply.calls:
        function = {"call_id": call.id, "name": call.name, "arguments": call.arguments}
        output.append({"type": "function_call", "id": f"fc_{call.id}"} | function)
    reason = "max_output_tokens" if reply.finish == "length" else reply.finish
    return {
        "id": f"resp_{number}",
        "object": "response",
        "created_at": 0,
        "model": str(body.get("model", "")),
        "status": status,
        "error": None,
        "incomplete_details": None if status == "completed" else {"reason": reason},
        "output": [item | {"status": status} for item in output],
        "parallel_tool_calls": answer.call.most_calls != 1,
        "tool_choice": body.get("tool_choice") or "auto",
        "tools": body.get("tools") or [],
        "usage": {
            "input_tokens": answer.prompt_tokens,
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens": reply.tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": answer.prompt_tokens + reply.tokens,
        },
    }


def events(whole: Json, body: Json) -> Iterator[str]:
    """Yield a response as the server-sent events of a stream."""
    for number, (kind, fields) in enumerate(_events(whole)):
        event = {"type": f"response.{kind}", "sequence_number": number} | fields
        yield f"event: response.{kind}\ndata: {json.dumps(event)}\n\n"


def _events(whole: Json) -> Iterator[tuple[str, Json]]:
    begun: Json = whole | {"status": "in_progress", "output": [], "usage": None, "incomplete_details": None}
    yield from ((kind, {"response": begun}) for kind in ("created", "in_progress"))
    for index, item in enumerate(whole["output"]):
        where = {"output_index": index, "item_id": item["id"]}
        empty = {"message": {"content": []}, "function_call": {"arguments": ""}}.get(item["type"], {})
        yield "output_item.added", {"output_index": index, "item": item | empty | {"status": "in_progress"}}
        if item["type"] == "message":
            [part], where = item["content"], where | {"content_index": 0}
            yield "content_part.added", where | {"part": part | {"text": ""}}
            yield "output_text.delta", where | {"delta": part["text"], "logprobs": []}
            yield "output_text.done", where | {"text": part["text"], "logprobs": []}
            yield "content_part.done", where | {"part": part}
        elif item["type"] == "function_call":
            yield "function_call_arguments.delta", where | {"delta": item["arguments"]}
            yield "function_call_arguments.done", where | {"name": item["name"], "arguments": item["arguments"]}
        yield "output_item.done", {"output_index": index, "item": item}
    yield whole["status"], {"response": whole}
