"""The `@tool` decorator, and the JSON schema and argument validation that are built from a tool's method."""

import functools
import inspect
import json
import math
import re
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, overload

F = TypeVar("F", bound=Callable[..., Any])

_SECTION = re.compile(r"^(Args|Arguments|Returns|Raises|Yields):[ \t]*$", re.MULTILINE)
_ARGUMENT = re.compile(r"(\w+)(?: *\(.*?\))?:(.*)")
_MOST_INLINED = 100  # references in one schema; definitions that share definitions could grow without bound


@overload
def tool(method: F, /) -> F: ...
@overload
def tool(*, cost: float = 1.0) -> Callable[[F], F]: ...
def tool(method: Any = None, /, *, cost: float = 1.0) -> Any:
    """Offer a method of a `ToolEnv` to the model, described by its type hints and its Google-style docstring.

    Args:
        cost: What one call adds to `info["cost"]`, which the search weighs when it picks a node.
    """
    if not isinstance(cost, int | float) or not 0 <= cost < math.inf:
        raise ValueError(f"A tool's cost must be a number of 0 or more, not {cost!r}.")

    def mark(method: F) -> F:
        if not inspect.isfunction(method) or inspect.isasyncgenfunction(method) or inspect.isgeneratorfunction(method):
            raise TypeError(f"Put @tool or @tool(cost=...) on a plain method that returns its output, not {method!r}.")
        method.__dict__["_tool_cost"] = float(cost)
        return method

    return mark if method is None else mark(method)


class Tool:
    """One tool of an environment: its schema, its cost and the validator of its arguments."""

    def __init__(self, name: str, method: Callable[..., Any], owner: type | None = None) -> None:
        import pydantic  # here, so that `import infotree` stays quick
        from pydantic.fields import FieldInfo

        self._owner, self._name = owner, name
        self.cost: float = method.__dict__["_tool_cost"]
        self.is_built_in = method.__module__.startswith("infotree.")
        summary, notes = _read_docstring(inspect.getdoc(method) or "")
        if not summary:
            raise TypeError(f"The tool {name!r} needs a docstring: it is all that the model knows of it.")
        hints = typing.get_type_hints(method, include_extras=True)
        fields: dict[str, Any] = {}
        self._python_defaults: set[str] = set()  # the parameters that Python fills in, as against pydantic
        for parameter in list(inspect.signature(method).parameters.values())[1:]:
            key = parameter.name
            if key not in hints or parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                raise TypeError(f"The parameter {key!r} of the tool {name!r} must be a named one with a type hint.")
            hint, settings = hints[key], dict[str, Any]({"description": notes[key]} if key in notes else {})
            if isinstance(parameter.default, FieldInfo):
                hint = Annotated[hint, parameter.default]
            elif parameter.default is not parameter.empty:
                settings["default"] = parameter.default
                self._python_defaults.add(key)
            # The alias lets a parameter have a name that pydantic keeps for itself, such as `json` or `schema`.
            fields[f"arg_{key}"] = (hint, pydantic.Field(alias=key, **settings))
        self._names = [field.removeprefix("arg_") for field in fields]
        try:
            self._model = pydantic.create_model(name, **fields)
            parameters = inlined(self._model.model_json_schema())
        except pydantic.PydanticUserError as error:
            raise TypeError(f"The tool {name!r} has a parameter whose type cannot be written as JSON.") from error
        for part in (parameters, *parameters["properties"].values()):
            part.pop("title", None)  # the title repeats the name and wastes prompt tokens
        parameters = {"type": "object", **parameters}
        self.schema = {"type": "function", "function": {"name": name, "description": summary, "parameters": parameters}}

    def __reduce__(self) -> tuple[Any, ...]:
        return _tool_of, (self._owner, self._name)  # its validator is a class that no module has

    def run(self, env: Any, arguments: dict[str, Any]) -> Any:
        """Call the tool's method. It is looked up on the class, so an instance attribute may have the same name."""
        return getattr(type(env), self._name)(env, **arguments)

    def check(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments as the hinted types, or raise a `ValueError` that tells the model what is wrong."""
        import pydantic

        for key in arguments:
            if key not in self._names:
                raise ValueError(f"there is no argument {key[:80]!r}; it takes {', '.join(self._names) or 'none'}")
        try:
            checked = self._model.model_validate_json(json.dumps(arguments, allow_nan=False), strict=True)
        except RecursionError:
            raise ValueError("they are nested too deeply") from None
        except pydantic.ValidationError as error:
            faults = [(".".join(map(str, fault["loc"]))[:80], fault["msg"]) for fault in error.errors()[:5]]
            raise ValueError("; ".join(f"{where}: {what}" if where else what for where, what in faults)) from None
        passed = [*arguments, *(key for key in self._names if key not in self._python_defaults)]
        return {key: getattr(checked, f"arg_{key}") for key in passed}


def inlined(schema: dict[str, Any]) -> dict[str, Any]:
    """Return a JSON schema with each `$ref` replaced by its target, since many chat templates follow no references.

    A recursive reference stays, and then so do the definitions.
    """
    count, kept = 0, False

    def resolve(part: Any, within: tuple[str, ...]) -> Any:
        nonlocal count, kept
        if isinstance(part, list):
            return [resolve(each, within) for each in part]
        if not isinstance(part, dict):
            return part
        if isinstance(reference := part.get("$ref"), str):
            target = _target(schema, reference)
            if isinstance(target, dict) and reference not in within and count < _MOST_INLINED:
                count += 1
                merged = {key: each for key, each in target.items() if key != "title"}
                merged |= {key: each for key, each in part.items() if key != "$ref"}
                return resolve(merged, (*within, reference))
            kept = True
        repeated = "discriminator" if "oneOf" in part else None  # it only lists the references of a union's members
        return {key: resolve(each, within) for key, each in part.items() if key != repeated}

    definitions = {key: schema[key] for key in ("$defs", "definitions") if key in schema}
    resolved = resolve({key: part for key, part in schema.items() if key not in definitions}, ("#",))
    return resolved | definitions if kept else resolved


def _target(schema: Any, reference: str) -> Any:
    """Return the part of a schema that a reference such as `#/$defs/Stay` points to, or None."""
    document, *path = reference.split("/")
    for key in path:
        schema = schema.get(key.replace("~1", "/").replace("~0", "~")) if isinstance(schema, dict) else None
    return schema if document == "#" else None


@functools.cache
def tools_of(cls: type) -> dict[str, Tool]:
    """Return a class's tools by name. An override of a tool is still a tool; setting the name to None removes it."""
    methods = {
        name: member
        for base in reversed(cls.__mro__)
        for name, member in vars(base).items()
        if inspect.isfunction(member) and hasattr(member, "_tool_cost")
    }
    return {name: Tool(name, method, cls) for name, method in methods.items() if getattr(cls, name) is not None}


def _tool_of(cls: type, name: str) -> Tool:
    return tools_of(cls)[name]


def _read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """Split a Google-style docstring into its description and the note on each argument."""
    summary, *sections = _SECTION.split(text)
    notes: dict[str, str] = {}
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        lines = [line for line in body.splitlines() if line.strip()]
        if title.startswith("Arg") and lines:
            indent = len(lines[0]) - len(lines[0].lstrip())
            # A line that is indented further continues the note above it.
            for entry in re.split(rf"\n(?=[ \t]{{0,{indent}}}\S)", "\n".join(lines)):
                if match := _ARGUMENT.match(" ".join(entry.split())):
                    notes[match[1]] = match[2].strip()
    return summary.strip(), notes
