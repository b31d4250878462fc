"""A turn's tool calls, run and reported as TRL does."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from infotree.envs import pictures
from infotree.envs.awaiting import resolved_together
from infotree.errors import InfrastructureError, OutageError, is_outage
from infotree.executors.waiting import watched
from infotree.train.trl_seams.conventions import Message

# These errors are not the model's fault, so they are raised and not shown to the model.
_WRONG_THREAD = {
    "SQLite objects created in a thread": "Connect to SQLite with check_same_thread=False.",
    "signal only works in main thread": "Limit its time without signals.",
}


def run_calls(
    calls: list[dict[str, Any]],
    tools: dict[str, Callable[..., Any]],
    one_at_a_time: AbstractContextManager[Any],
    task_id: str,
) -> tuple[list[Message], list[bool]]:
    """Run the calls. Return the tools' messages, with those of async tools last, and whether each call failed."""
    results: list[tuple[str, Any, bool]] = []
    waiting: list[tuple[str, Any]] = []
    for call in calls:
        name = call["function"]["name"] if call["type"] == "function" else call.get("name", "unknown")
        try:
            if call["type"] != "function":
                raise ValueError(f"Unsupported tool call type: {call['type']}")
            if name not in tools:
                raise ValueError(f"Tool {name} not found.")
            run = partial(tools[name], **call["function"]["arguments"])
        except Exception as error:
            results.append((name, error, True))
            continue
        with one_at_a_time:
            result, failed = watched(f"the tool {name!r} of task {task_id}", partial(_outcome, run))
        if inspect.iscoroutinefunction(tools[name]) and not failed:
            waiting.append((name, result))
        else:
            results.append((name, result, failed))
    awaited = resolved_together([result for _, result in waiting], return_exceptions=True)
    results += [(name, each, isinstance(each, Exception)) for (name, _), each in zip(waiting, awaited, strict=True)]
    return [_message(*result) for result in results], [failed for *_, failed in results]


def _outcome(run: Callable[[], Any]) -> tuple[Any, bool]:
    """Return a tool's result or its error, and whether it failed."""
    try:
        return run(), False
    except Exception as error:
        return error, True


def _message(name: str, result: Any, failed: bool) -> Message:
    if failed:
        if isinstance(result, InfrastructureError):
            raise result
        if is_outage(result, in_tool=True):
            raise OutageError.of(f"the tool {name!r}", result) from result
        for symptom, remedy in _WRONG_THREAD.items():
            if symptom in str(result):
                raise TypeError(f"The tool {name} cannot run on the thread that InfoTree gave it. {remedy}") from result
        result = {"error": str(result)}
    if pictures.is_picture(result) or pictures.among(result):  # TRL would turn pictures into their `repr`
        images = getattr(output := pictures.as_output(result), "images", ())
        result = [{"type": "text", "text": str(output)}, *({"type": "image", "image": each} for each in images)]
    return {"role": "tool", "name": name, "content": result if isinstance(result, list) else str(result)}
