"""Reading an argument's value from its text, where a call format does not write it as JSON."""

import ast
import io
import json
import tokenize
from itertools import pairwise
from typing import Any

_JSON_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "integer": (int,),
    "number": (int, float),
    "boolean": (bool,),
    "null": (type(None),),
    "array": (list,),
    "object": (dict,),
}


def literal(text: str) -> Any:
    """Return the value of a JSON or Python literal, since templates write both. Raise `ValueError` for other text."""
    try:
        try:
            value = json.loads(text, strict=False)
        except ValueError:
            value = _python_literal(text.strip())
        return json.loads(json.dumps(value, allow_nan=False))  # this refuses sets, bytes and infinities
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError, tokenize.TokenError):
        raise ValueError(f"{text!r:.60} is not a value") from None


def typed(text: str, schema: Any) -> Any:
    """Return the value of an argument in a format that writes strings without quotes, so that `5` may be either type.

    The argument's JSON schema decides. If it allows both readings, the text stays a string unless it is spelled as a
    template would spell the other value. Text that fits neither is returned for the tool's own check to report.
    """
    if isinstance(schema, dict) and schema.get("type") == "string":
        return text
    try:
        value = literal(text)
    except ValueError:
        return text
    if not _fits(text, schema):
        return value
    if isinstance(value, list | dict):
        is_usual = text[0] + text[-1] in ("[]", "{}")
    else:
        is_usual = not isinstance(value, str) and text in (json.dumps(value), str(value))
    return value if is_usual and _fits(value, schema) else text


def _fits(value: Any, schema: Any) -> bool:
    """Return whether a schema allows the value's type and choice. Bounds and patterns are left to the tool."""
    if not isinstance(schema, dict):
        return schema is not False
    if "$ref" in schema:  # only a recursive schema keeps its references, and a string cannot be recursive
        return isinstance(value, list | dict)
    names = schema.get("type", list(_JSON_TYPES))
    if not any(type(value) in _JSON_TYPES.get(name, ()) for name in ([names] if isinstance(names, str) else names)):
        return False
    if value not in schema.get("enum", [value]) or value != schema.get("const", value):
        return False
    if isinstance(value, list) and not all(_fits(item, schema.get("items")) for item in value):
        return False
    unions = [schema[keyword] for keyword in ("anyOf", "oneOf") if keyword in schema]
    unions += [[part] for part in schema.get("allOf", ())]
    return all(any(_fits(value, option) for option in union) for union in unions)


def _python_literal(source: str) -> Any:
    # Templates leave characters in strings that Python's parser would refuse, or turn into a line feed.
    source = source.replace("\r", "\\r").replace("\0", "\\x00")
    try:
        tree = ast.parse(source, mode="eval")
    except SyntaxError:
        tree = ast.parse(source := source.replace("\n", "\\n"), mode="eval")
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    kinds = (token.type for token in tokens if token.type not in (tokenize.NL, tokenize.COMMENT))
    if (tokenize.STRING, tokenize.STRING) in pairwise(kinds):
        raise ValueError("a comma is missing, and Python would join the two strings")
    return ast.literal_eval(_JSONNames().visit(tree))


class _JSONNames(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(json.loads(node.id))  # true, false or null
