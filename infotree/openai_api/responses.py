"""One request to the Responses API, translated from the messages and fields of chat completions.

The server is asked to store nothing. Each request holds the whole conversation, with the model's reasoning in
encrypted form, so an episode can be forked or shortened as on chat completions.
"""

from collections.abc import Sequence
from typing import Any

from infotree.openai_api.reply import OUTPUT_ITEMS, Call, Finish, Json, Reply, text_in

CAP_NAMES = ("max_output_tokens",)
LEAST_CAP = 16  # OpenAI refuses a lower one

# The fields of chat completions that this API keeps inside an object: the object's name, and the name in it.
_NESTED = {
    "reasoning_effort": ("reasoning", "effort"),
    "verbosity": ("text", "verbosity"),
    "response_format": ("text", "format"),
}


def send(client: Any, model: str, messages: Sequence[Json], fields: Json) -> Reply:
    items = [item for message in messages for item in _items(message)]
    response = client.responses.create(model=model, input=items, extra_body=_translated(fields))
    return _read(response.model_dump(exclude_none=True, by_alias=True, warnings=False))


def _translated(fields: Json) -> Json:
    body: Json = {"store": False, "include": ["reasoning.encrypted_content"]} | fields
    body.pop("seed", None)  # this API has none
    for name, (outer, inner) in _NESTED.items():
        if name in body:
            body[outer] = body.get(outer, {}) | {inner: _flattened(body.pop(name))}
    if "tool_choice" in body:
        body["tool_choice"] = _flattened(body["tool_choice"])
    if "tools" in body:  # they are strict by default here, which would make every optional argument required
        body["tools"] = [{"strict": False, "parameters": None} | _flattened(tool) for tool in body["tools"]]
    return body


def _flattened(value: Any) -> Any:
    """Turn `{"type": "function", "function": {"name": ...}}` and its like into `{"type": "function", "name": ...}`."""
    if isinstance(value, dict) and value.get("type") in value:
        return {"type": value["type"], **value[value["type"]]}
    return value


def _items(message: Json) -> list[Json]:
    if OUTPUT_ITEMS in message:
        return message[OUTPUT_ITEMS]
    role, content = message["role"], message["content"]
    if role == "tool":
        return [{"type": "function_call_output", "call_id": message.get("tool_call_id"), "output": content}]
    if role != "assistant":
        return [{"role": role, "content": content if isinstance(content, str) else list(map(_part, content))}]
    items = [{"role": role, "content": text}] if (text := text_in(content, "text")) else []
    calls = [Call.of(call.get("id"), call["function"]) for call in message.get("tool_calls", ())]
    return items + [
        {"type": "function_call", "call_id": call.id, "name": call.name, "arguments": call.arguments} for call in calls
    ]


def _part(part: Json) -> Json:
    if part["type"] == "image_url":
        return {"type": "input_image", "image_url": part["image_url"]["url"], "detail": "auto"}
    return {"type": "input_text", "text": part["text"]}


def _read(response: Json) -> Reply:
    finish, items, calls = _finish(response), list(response["output"]), []
    for number, item in enumerate(items):
        if item["type"] == "function_call":
            calls.append(call := Call.of(item["call_id"], item))
            items[number] = item | {"arguments": call.arguments_for_history}
    reasoning = text_in(items, "reasoning")
    while items and items[-1]["type"] == "reasoning":  # OpenAI refuses reasoning that nothing follows
        items.pop()
    messages = [item for item in items if item["type"] == "message"]
    # Commentary is what the model says while it works, and is no part of a final answer.
    answers = [item for item in messages if item.get("phase") != "commentary"] or messages
    content = "\n\n".join(filter(None, (text_in(item["content"], "output_text", "text") for item in answers)))
    message: Json = {"role": "assistant", "content": content}
    return Reply(
        content=content,
        reasoning=reasoning,
        refusal="".join(text_in(item["content"], "refusal") for item in messages),
        calls=calls,
        finish=finish,
        tokens=response.get("usage", {}).get("output_tokens", 0),
        message=message | {OUTPUT_ITEMS: items},
    )


def _finish(response: Json) -> Finish:
    status = response.get("status", "completed")
    if status == "completed":
        return "stop"
    reason = response.get("incomplete_details", {}).get("reason") or response.get("error", {}).get("code")
    if status == "incomplete" and reason in ("max_output_tokens", None):
        return "length"
    if status == "incomplete" and reason == "content_filter":
        return "content_filter"
    raise ValueError(f"its status is {status}: {reason}")
