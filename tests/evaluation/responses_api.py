"""A stand-in for a reasoning model on OpenAI's service, which cannot be reached.

It checks each request against the SDK's own types, and refuses what users report that the service refuses.
"""

import itertools
import threading
from contextlib import contextmanager

from openai.types.responses import FunctionToolParam, Response, ResponseInputItemParam
from openai.types.responses.response_create_params import ResponseCreateParamsNonStreaming

from tests.evaluation.server import refuses, serving

TOOLS_NEED_RESPONSES = refuses(
    "Function tools with reasoning_effort are not supported for m in /v1/chat/completions. "
    "To use function tools, use /v1/responses or set reasoning_effort to 'none'."
)
ONLY_RESPONSES = refuses("This model is only supported in v1/responses and not in v1/chat/completions.", 404)
_numbers = itertools.count()


def thought(summary=None):
    number, parts = next(_numbers), [{"type": "summary_text", "text": summary}] if summary else []
    return {"type": "reasoning", "id": f"rs_{number}", "summary": parts, "encrypted_content": f"sealed-{number}"}


def call(name, arguments):
    number = next(_numbers)
    ids = {"id": f"fc_{number}", "call_id": f"call_{number}"}
    return {"type": "function_call", "name": name, "arguments": arguments, "status": "completed", **ids}


def message(text=None, refusal=None, phase="final_answer"):
    part = {"type": "output_text", "text": text, "annotations": []}
    content = [{"type": "refusal", "refusal": refusal} if refusal else part]
    fields = {"id": f"msg_{next(_numbers)}", "role": "assistant", "status": "completed", "phase": phase}
    return {"type": "message", "content": content, **fields}


def responds(*output, status="completed", reason=None, tokens=10):
    body = {"id": "resp", "object": "response", "created_at": 0, "model": "m", "status": status, "output": list(output)}
    body |= {"parallel_tool_calls": True, "tool_choice": "auto", "tools": [], "error": None}
    body["incomplete_details"] = reason and {"reason": reason}
    Response.model_validate(body)
    return 200, body | {"usage": {"output_tokens": tokens}}


@contextmanager
def serving_responses(reply, chat=lambda request: TOOLS_NEED_RESPONSES):
    """Yields the base URL and the list of requests. `reply` gets only the requests that the service would accept."""
    reasoning_before, lock = {}, threading.Lock()

    def respond(request):
        with lock:
            if objection := _objection(request, reasoning_before):
                return refuses(objection)
            status, body = reply(request)
            for before, item in itertools.pairwise(body.get("output", ())):
                if before["type"] == "reasoning":
                    reasoning_before[item["id"]] = before
            return status, body

    with serving(chat, respond) as served:
        yield served


def _objection(request, reasoning_before):
    if unknown := request.keys() - ResponseCreateParamsNonStreaming.__annotations__.keys():
        return f"Unknown parameter: {unknown}."
    if "temperature" in request:
        return "Unsupported parameter: 'temperature' is not supported with this model."
    if request.get("max_output_tokens", 16) < 16:
        return "Invalid 'max_output_tokens': integer below minimum value. Expected a value >= 16."
    if not all(tool.keys() <= FunctionToolParam.__annotations__.keys() for tool in request.get("tools", ())):
        return "Missing required parameter: 'tools[0].name'."
    items = request["input"]
    known = {name for kind in ResponseInputItemParam.__args__ for name in kind.__annotations__}
    for before, item, after in zip([None, *items], items, [*items[1:], {}], strict=False):
        parts = item["content"] if item.get("role") == "user" and isinstance(item["content"], list) else []
        if item.keys() - known or item.get("role") == "tool" or any("input_" not in part["type"] for part in parts):
            return f"Invalid input item: {item}."
        if reasoning_before.get(item.get("id"), before) != before:
            return f"Item '{item['id']}' was provided without its required 'reasoning' item."
        if item.get("type") == "reasoning" and reasoning_before.get(after.get("id")) != item:
            return f"Item '{item['id']}' of type 'reasoning' was provided without its required following item."
    calls, outputs = (
        [item["call_id"] for item in items if item.get("type") == kind]
        for kind in ("function_call", "function_call_output")
    )
    return None if calls == outputs else "No tool output found for function call."
