"""Reading an OpenEnv action out of a model's turn, by the server's JSON schema."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from infotree.envs.adapters.connections import check_sendable
from infotree.envs.graders.replies import without_reasoning

_DECODER = json.JSONDecoder(strict=False)  # models often leave raw line breaks in a string
_OPENING = re.compile(r'\{\s*["}]')
_MAX_FAILED_PARSES = 100  # each failed parse costs a pass over the turn


class Actions:
    """A parser of actions. It takes a turn's last JSON object, or a bare value if the action needs only one field."""

    def __init__(self, schema: Mapping[str, Any]) -> None:
        from jsonschema import Draft202012Validator
        from referencing import Registry

        # An empty registry, since the default registry would fetch any URL that a schema refers to.
        self._validator = Draft202012Validator(schema, registry=Registry())
        self._fields = {name: each for name, each in schema.get("properties", {}).items() if name != "metadata"}
        needed = schema.get("required") or list(self._fields)
        self._only = needed[0] if len(needed) == 1 and needed[0] in self._fields else None
        only = self._fields.get(self._only, {})
        only = schema.get("$defs", {}).get(only.get("$ref", "").rpartition("/")[2], only)
        self._takes_text = only.get("type") == "string"
        shown = {"properties": self._fields} | {key: schema[key] for key in ("required", "$defs") if key in schema}
        self.instruction = f"Reply with one action, as a JSON object of this schema: {json.dumps(shown)}"
        self._is_free_text = (
            self._takes_text and len(self._fields) == 1 and only.keys() <= {"type", "title", "description"}
        )
        if self._is_free_text:
            self.instruction = f"Your whole reply is sent as the {self._only}. {only.get('description', '')}".strip()

    def read(self, turn: str) -> dict[str, Any]:
        """Parse and validate the turn's action, or raise a `ValueError` that tells the model what is wrong."""
        text = without_reasoning(turn)
        try:
            action = self._find(text)
        except RecursionError:
            raise ValueError("the values are nested too deeply") from None
        check_sendable(action)
        if fault := next(self._validator.iter_errors(action), None):
            where = ".".join(map(str, fault.absolute_path))
            raise ValueError(f"{where}: {fault.message:.300}" if where else f"{fault.message:.300}")
        return action

    def _find(self, text: str) -> dict[str, Any]:
        if self._takes_text:
            # Free text such as code may contain an object, so it is parsed as JSON only if the whole turn looks like
            # it.
            may_be_object = not self._is_free_text or (text.startswith(("{", "```json")) and text[-1] in "}`")
            found = _last_object(text) if may_be_object else None
            if found is not None and (self._only in found or not self._is_free_text):
                return found
            if self._is_free_text or not _OPENING.search(text):
                return {str(self._only): text}
        if (found := _last_object(text)) is not None:
            return found
        if self._only is not None:
            with suppress(ValueError):
                return {self._only: _DECODER.decode(text)}
        raise ValueError("the reply holds no JSON object")


def _last_object(text: str) -> dict[str, Any] | None:
    found, place, failed_parses = None, 0, 0
    while (opening := _OPENING.search(text, place)) and failed_parses < _MAX_FAILED_PARSES:
        try:
            found, place = _DECODER.raw_decode(text, opening.start())
        except ValueError as error:
            # After a broken object, discard earlier objects as drafts, and skip the objects nested in it.
            found, place = None, max(opening.start() + 1, getattr(error, "pos", 0))
            failed_parses += 1
    return found
