"""Keeps keys and passwords out of the arguments that a run records."""

import re
from collections.abc import Mapping
from typing import Any

_SECRET = (
    r"(api|access|secret|private|license|subscription)[-_]?key|(?<![a-z])(?<!eos_)(?<!bos_)(?<!pad_)token(?![a-z_])"
    r"|secret|passw|credential|cookie|authorization|bearer|(?<![a-z])auth(?![a-z])"
)
_SECRET_NAME = re.compile(rf"{_SECRET}|headers$|^(key|variables|extra_query)$", re.IGNORECASE)
_SECRET_FLAG = re.compile(rf"--?[\w-]*({_SECRET})[\w-]*", re.IGNORECASE)
_IN_TEXT = re.compile(
    rf"(?<=://)[^/@\s]+(?=@)|(?P<lead>(?<!\S){_SECRET_FLAG.pattern}[= ]|\b[\w-]*({_SECRET})[\w-]*=|[?&]key=)[^\s&]+",
    re.IGNORECASE,
)
HIDDEN = "[hidden]"


def is_secret(name: Any) -> bool:
    return bool(_SECRET_NAME.search(str(name)))


def redacted(value: Any) -> Any:
    """Return JSON data without the entries that are named as secrets, and with those in URLs and commands hidden."""
    if isinstance(value, Mapping):
        return {name: redacted(each) for name, each in value.items() if not is_secret(name)}
    if isinstance(value, list | tuple):
        follows_flag = [isinstance(each, str) and _SECRET_FLAG.fullmatch(each) for each in (None, *value)]
        return [HIDDEN if hide else redacted(each) for each, hide in zip(value, follows_flag, strict=False)]
    return _IN_TEXT.sub(lambda found: (found["lead"] or "") + HIDDEN, value) if isinstance(value, str) else value
