"""Actions to play without a model: tool calls generated from the tools' schemas, or moves found in a game's text."""

import random
import re
from typing import Any

from infotree.envs.calls import tool_call

_SHOWN = re.compile(r"\[[\w ,-]{1,20}\]|\\boxed\{[^{}]{1,20}\}")
_LISTED = re.compile(r"one of: (.*)\.")
_TEXTS = {"code": "print(1 + 1)", "command": "echo hello", "old": "", "url": "not a URL"}  # no address is visited


def random_actions(observation: str, info: dict[str, Any], count: int, rng: random.Random) -> list[str]:
    """Return `count` random actions: tool calls if there are tools, or else moves that the observation mentions."""
    if tools := [tool["function"] for tool in info.get("tools", ())]:
        rng.shuffle(tools)
        chosen = [tools[place % len(tools)] for place in range(count)]
        return [tool_call(tool["name"], **_value(tool["parameters"], "", tool["parameters"], rng)) for tool in chosen]
    listed = [name for names in _LISTED.findall(observation) for name in names.split(", ")]
    return rng.choices(listed or _SHOWN.findall(observation) or ["1", "2", "yes", "Hello."], k=count)


def _value(schema: Any, name: str, root: dict[str, Any], rng: random.Random, depth: int = 0) -> Any:
    if not isinstance(schema, dict) or depth > 8:
        return None
    if "$ref" in schema:
        return _value(root.get("$defs", {}).get(schema["$ref"].rpartition("/")[2]), name, root, rng, depth + 1)
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return _value(options[0], name, root, rng, depth + 1)
    if "enum" in schema or "const" in schema:
        return rng.choice(schema.get("enum") or [schema["const"]])
    match schema.get("type"):
        case "object":
            fields = schema.get("properties", {})
            return {key: _value(fields.get(key), key, root, rng, depth + 1) for key in schema.get("required", ())}
        case "array":
            return [_value(schema.get("items"), name, root, rng, depth + 1)]
        case "integer" | "number":
            return min(max(rng.randint(1, 9), schema.get("minimum", 0)), schema.get("maximum", 10**9))
        case "boolean":
            return rng.random() < 0.5
    return _TEXTS[name] if name in _TEXTS else rng.choice(["apple", "river", "stone"])
