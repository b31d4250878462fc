"""Adapting a tool's schema to a chat template, so that the prompt shows all that the tool accepts.

Some templates write a schema in a notation of their own, and leave out what that lacks: gpt-oss shows a union as `any`,
and Gemma 4 shows the choices of a string but not those of a number.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

from jinja2 import TemplateError

from infotree.envs.schema import inlined

Tool = dict[str, Any]

_HINTS = ("title", "default", "examples", "$schema")  # keywords that do not limit what a call may hold


def fully_shown(tool: Tool, render: Callable[[Tool], str]) -> Tool:
    """Return the tool, with the schema of each argument that `render` would not show whole added to its description."""
    function = {"description": ""} | tool["function"]
    schema = inlined(function.get("parameters") or {})

    def shown(argument: Any) -> str | None:
        parameters = {"type": "object", "properties": {"argument": argument}}
        try:
            return render({"type": "function", "function": {"name": "f", "description": "", "parameters": parameters}})
        except (TemplateError, TypeError):  # gpt-oss fails on a choice whose default is not a string
            return None

    if '"unknown": "keyword"' in (shown({"unknown": "keyword"}) or ""):  # the template writes schemas as JSON
        return tool
    notes, properties = [], dict(schema.get("properties", {}))
    for name, argument in properties.items():
        whole = shown(argument)
        # A part of the schema is hidden if the prompt is the same without it.
        if whole is None or any(shown(less) == whole for less in _each_part_removed(argument)):
            rest = {key: part for key, part in argument.items() if key != "description"}
            notes.append(f"The JSON schema of `{name}` is {_json(rest)}.")
        if whole is None:
            properties[name] = {key: argument[key] for key in ("type", "description") if key in argument}
    usual = ("type", "properties", "required", "description", *_HINTS)
    if rest := {key: part for key, part in schema.items() if key not in usual and isinstance(part, dict | list)}:
        notes.append(f"The JSON schema of the arguments also has {_json(rest)}.")
    description = " ".join(filter(None, [function["description"], *notes]))
    parameters = {"type": "object", **schema, "properties": properties}
    return tool | {"function": function | {"description": description, "parameters": parameters}}


def _each_part_removed(schema: Any, are_fields: bool = False) -> Iterator[Any]:
    """Yield copies of a schema that each lack one keyword or field, at any depth."""
    if isinstance(schema, list):
        for i, item in enumerate(schema):
            yield from ([*schema[:i], less, *schema[i + 1 :]] for less in _each_part_removed(item))
    elif isinstance(schema, dict):
        for key, part in schema.items():
            if are_fields or not (key in _HINTS or isinstance(part, bool) or part in ({}, [], "")):
                yield {other: each for other, each in schema.items() if other != key}
                inner = _each_part_removed(part, key == "properties" and not are_fields)
                yield from (schema | {key: less} for less in inner)


def _json(schema: Any) -> str:
    return json.dumps(schema, ensure_ascii=False)
