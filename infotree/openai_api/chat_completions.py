"""One request to the chat completions API."""

from collections.abc import Sequence
from typing import Any

from infotree.openai_api.reply import OUTPUT_ITEMS, Call, Finish, Json, Reply, text_in

# OpenAI's reasoning models take only the second name, and Ollama silently ignores it.
CAP_NAMES = ("max_tokens", "max_completion_tokens")
LEAST_CAP = 1

# Values of `finish_reason`, with those that vLLM, Mistral, DeepSeek and Z.ai add to OpenAI's.
_FAILURES = ("abort", "aborted", "error", "insufficient_system_resource", "network_error")
_FINISHES: dict[str | None, Finish] = {
    "length": "length",
    "model_length": "length",
    "model_context_window_exceeded": "length",
    "content_filter": "content_filter",
    "sensitive": "content_filter",
}


def send(client: Any, model: str, messages: Sequence[Json], fields: Json) -> Reply:
    messages = [{name: value for name, value in message.items() if name != OUTPUT_ITEMS} for message in messages]
    completion = client.chat.completions.create(model=model, messages=messages, extra_body=fields)
    return _read(completion.model_dump(exclude_none=True, warnings=False))


def _read(completion: Json) -> Reply:
    choice = completion["choices"][0]
    message, finish = dict(choice["message"]), choice.get("finish_reason")
    if finish in _FAILURES:
        raise ValueError(f"it ended with {finish}")
    content, calls = message.setdefault("content", ""), []
    for given in message.pop("tool_calls", ()):
        calls.append(call := Call.of(given.get("id"), given["function"]))
        function = given["function"] | {"arguments": call.arguments_for_history}
        message.setdefault("tool_calls", []).append(given | {"function": function})
    reasoning = message.get("reasoning") or message.get("reasoning_content")
    return Reply(
        content=text_in(content, "text", "output_text"),
        reasoning=str(reasoning or text_in(content, "thinking", "reasoning")),
        refusal=message.get("refusal") or text_in(content, "refusal"),
        calls=calls,
        finish=_FINISHES.get(finish, "stop"),
        tokens=completion.get("usage", {}).get("completion_tokens", 0),
        message=message,
    )
