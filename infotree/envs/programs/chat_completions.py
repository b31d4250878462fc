"""The server's side of the Chat Completions API: a request becomes a `ModelCall`, and an answer a response."""

import json
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import pydantic

from infotree.envs.messages import Message
from infotree.envs.programs.calls import Answer, ModelCall, RequestError, assistant_message
from infotree.envs.spaces import encodable
from infotree.openai_api.reply import Json

# Sampling settings, each with the value at which it does nothing. The run's own settings replace them.
_OVERRIDDEN: Json = {"top_p": 1, "min_p": 0, "frequency_penalty": 0, "presence_penalty": 0, "repetition_penalty": 1}
_OVERRIDDEN |= dict.fromkeys(["temperature", "top_k", "seed", "reasoning_effort", "verbosity", "chat_template_kwargs"])
# Options that only say how a provider should bill, store or cache a request.
_IGNORED = {"model", "user", "metadata", "store", "service_tier", "safety_identifier", "prediction", "stream_options"}
_IGNORED |= {"prompt_cache_key", "prompt_cache_retention"}
# Options that are refused unless they have this value.
_ONLY: Json = {"n": 1, "logprobs": False, "top_logprobs": 0, "logit_bias": {}, "modalities": ["text"]}
_ONLY |= {"response_format": {"type": "text"}}

_Name = Annotated[str, pydantic.Field(min_length=1)]
_Count = Annotated[int, pydantic.Field(ge=1, strict=True)]


class _Part(pydantic.BaseModel):
    type: str
    text: str = ""
    refusal: str = ""


class _Invocation(pydantic.BaseModel):
    name: _Name
    arguments: str | Json = "{}"


class _ToolCall(pydantic.BaseModel):
    id: str = ""
    function: _Invocation


class _Message(pydantic.BaseModel):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: list[_Part] | str | None = None
    tool_calls: list[_ToolCall] | None = None
    tool_call_id: str | None = None
    name: str | None = None


class _Function(pydantic.BaseModel):
    name: _Name
    description: str | None = None
    parameters: Json | None = None


class _Tool(pydantic.BaseModel):
    type: Literal["function"]
    function: _Function


class _Request(pydantic.BaseModel):
    messages: Annotated[list[_Message], pydantic.Field(min_length=1)]
    tools: list[_Tool] = []
    tool_choice: Any = "auto"
    parallel_tool_calls: bool = True
    stop: list[_Name] | _Name = []
    max_tokens: _Count | None = None
    max_completion_tokens: _Count | None = None
    stream: bool = False


def read(body: Json, earlier: Sequence[Answer] = ()) -> ModelCall:
    """Check a request's body, and return the call that it makes.

    Raises:
        RequestError: The request is malformed, or has an option that cannot be honoured.
    """
    body = {name: value for name, value in body.items() if value is not None}
    for name in body.keys() - _Request.model_fields.keys() - _OVERRIDDEN.keys() - _IGNORED:
        if name not in _ONLY or body[name] != _ONLY[name]:
            raise RequestError.unsupported(name, f"{name}={body[name]!r:.60}")
    try:
        request = _Request.model_validate(body)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"] if "[" not in str(part))
        raise RequestError(f"Invalid value for {place}: {first['msg']}.", place, "invalid_value") from None
    if request.tool_choice not in ("auto", "none", "required"):
        raise RequestError.unsupported("tool_choice", "a tool_choice that names a tool")
    overridden = [name for name, neutral in _OVERRIDDEN.items() if body.get(name, neutral) != neutral]
    overridden += ['tool_choice="required"'] * (request.tool_choice == "required")
    return ModelCall(
        messages=tuple(_messages(request.messages)),
        tools=tuple(_schema(tool.function) for tool in request.tools),
        stop=(request.stop,) if isinstance(request.stop, str) else tuple(request.stop),
        max_tokens=request.max_completion_tokens or request.max_tokens,
        most_calls=0 if request.tool_choice == "none" else None if request.parallel_tool_calls else 1,
        overridden=tuple(overridden),
    )


def _messages(given: list[_Message]) -> Iterator[Message]:
    tool_names: dict[str | None, str] = {}
    for each in given:
        if each.content is None and each.role != "assistant":
            raise RequestError(f"A message of the role {each.role} needs a content.", "messages", "invalid_value")
        message: Message = {"role": "system" if each.role == "developer" else each.role, "content": _text(each.content)}
        if each.role == "assistant" and each.tool_calls:
            tool_names |= {call.id: call.function.name for call in each.tool_calls}
            message["tool_calls"] = list(map(_tool_call, each.tool_calls))
        if each.role == "tool":
            name = tool_names.get(each.tool_call_id) or each.name or "unknown"
            message |= {"tool_call_id": each.tool_call_id or "", "name": name}
        yield message


def _text(content: list[_Part] | str | None) -> str:
    if isinstance(content, list):
        for kind in {part.type for part in content} - {"text", "input_text", "output_text", "refusal"}:
            raise RequestError.unsupported("messages", f"content of the type {kind!r:.40}")
        content = "\n".join(part.text or part.refusal for part in content)
    return encodable(content or "")


def _tool_call(call: _ToolCall) -> Json:
    given = call.function.arguments
    arguments = given or "{}" if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    return {"id": call.id, "type": "function", "function": {"name": call.function.name, "arguments": arguments}}


def _schema(function: _Function) -> Json:
    parameters = function.parameters or {"type": "object", "properties": {}}
    described = {"name": function.name, "description": function.description or "", "parameters": parameters}
    return {"type": "function", "function": described}


def response(answer: Answer, number: int, body: Json) -> Json:
    """Return the response to the episode's call of that number. It holds nothing that a replay would not repeat."""
    reply = answer.reply
    message = assistant_message(reply) | {"content": reply.content or (None if reply.calls else "")}
    message |= {"refusal": reply.refusal or None} | ({"reasoning_content": reply.reasoning} if reply.reasoning else {})
    finish = "tool_calls" if reply.calls and reply.finish == "stop" else reply.finish
    usage = {"prompt_tokens": answer.prompt_tokens, "completion_tokens": reply.tokens}
    return {
        "id": f"chatcmpl-{number}",
        "object": "chat.completion",
        "created": 0,
        "model": str(body.get("model", "")),
        "choices": [{"index": 0, "message": message, "finish_reason": finish, "logprobs": None}],
        "usage": usage | {"total_tokens": sum(usage.values())},
    }


def events(whole: Json, body: Json) -> Iterator[str]:
    """Yield a response as the server-sent events of a stream."""
    [choice], head = whole["choices"], whole | {"object": "chat.completion.chunk", "usage": None}
    message = dict(choice["message"])
    calls = [{"tool_calls": [{"index": index} | call]} for index, call in enumerate(message.pop("tool_calls", ()))]
    chunks = [head | {"choices": [{"index": 0, "delta": delta, "finish_reason": None}]} for delta in (message, *calls)]
    chunks.append(head | {"choices": [{"index": 0, "delta": {}, "finish_reason": choice["finish_reason"]}]})
    if isinstance(options := body.get("stream_options"), dict) and options.get("include_usage"):
        chunks.append(head | {"choices": [], "usage": whole["usage"]})
    yield from (f"data: {json.dumps(chunk)}\n\n" for chunk in chunks)
    yield "data: [DONE]\n\n"
