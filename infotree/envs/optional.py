"""The optional settings and methods of an environment.

A class written before one of these names was introduced may use the name for something else.
"""

import difflib
import functools
import inspect
import logging
import types
from collections.abc import Callable
from enum import Enum
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

logger = logging.getLogger(__name__)

WAYS_TO_FORK = ("copy", "replay", "root")


def is_a(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


class _Setting(NamedTuple):
    default: Any
    wanted: str  # describes a valid value, for error messages
    fits: Callable[[Any], bool]
    resembles: Callable[[Any], bool]  # whether an invalid value looks like a typo of this setting


def _is_finite(value: Any) -> bool:
    return is_a(value, Real) and abs(value) < float("inf")


def _resembles_number(value: Any) -> bool:
    try:
        float(value[0] if isinstance(value, tuple | list) and len(value) == 1 else value)  # as after a stray comma
    except (TypeError, ValueError):
        return False
    return True


def _resembles_flag(value: Any) -> bool:
    return isinstance(value, str | Real | np.bool_) and str(value).strip().lower() in ("true", "false", "0", "1")


def _resembles_way(value: Any) -> bool:
    text = str(value).lower() if isinstance(value, str | bytes | tuple | list | Enum) else ""
    return any(way in text for way in WAYS_TO_FORK) or bool(difflib.get_close_matches(text, WAYS_TO_FORK))


SETTINGS = {
    "fork_by": _Setting(
        "copy", f"one of {', '.join(WAYS_TO_FORK)}", lambda v: isinstance(v, str) and v in WAYS_TO_FORK, _resembles_way
    ),
    "max_turns": _Setting(
        None, "a whole number of 1 or more", lambda v: is_a(v, Integral) and v >= 1, _resembles_number
    ),
    "win_reward": _Setting(1.0, "a finite number", _is_finite, _resembles_number),
    "cutoff_reward": _Setting(-1.0, "a finite number", _is_finite, _resembles_number),
    # A class may have had a `step_timeout` of its own, in which 0 means none, so no value is taken for a typo.
    "step_timeout": _Setting(
        1800.0, "a positive number of seconds", lambda v: _is_finite(v) and v > 0, lambda _: False
    ),
    "shared_luck": _Setting(False, "True or False", lambda v: isinstance(v, bool), _resembles_flag),
    "uses_global_random": _Setting(None, "True or False", lambda v: isinstance(v, bool), _resembles_flag),
}
_METHODS = {"user_reply": 2, "state_key": 0}  # the number of arguments of each
NAMES = (*SETTINGS, *_METHODS)


def check_setting(name: str, value: Any) -> None:
    if value is not None and not SETTINGS[name].fits(value):
        raise ValueError(f"{name} must be {SETTINGS[name].wanted}, not {value!r}.")


def check_settings(env: Any) -> None:
    """Raise now for a mistyped setting, which an episode might first read hours into a run."""
    for name in SETTINGS:
        # Without `user_reply`, `max_turns` is the class's own attribute.
        if name != "max_turns" or method(env, "user_reply"):
            setting(env, name)


def setting(env: Any, name: str) -> Any:
    """Read a setting, ignoring wrapped environments.

    Raises:
        ValueError: The value is a near miss, such as "Root" or "-5". A wholly different one is taken to be the class's
            own use of the name, and the default is returned.
    """
    default, wanted, fits, resembles = SETTINGS[name]
    value = _attribute(env, name)
    if value is None or fits(value):
        return default if value is None else value
    if resembles(value):
        raise ValueError(f"{type(env).__name__}.{name} must be {wanted}, not {value!r}.")
    if name == "fork_by" and isinstance(value, str):  # a typo here could repeat a side effect, such as a payment
        warn_once(f"{type(env).__name__}.fork_by is {value!r}, which is none of {WAYS_TO_FORK}. It forks by copy.")
    return default


def _attribute(env: Any, name: str) -> Any:
    value = getattr(env, "__dict__", {}).get(name, getattr(type(env), name, None))
    is_computed = isinstance(value, property | functools.cached_property | types.MemberDescriptorType)
    return getattr(env, name, None) if is_computed else value


def method(env: Any, name: str) -> Callable[..., Any] | None:
    """Return the environment's optional method `name`, or None if it is missing, is a tool or has another signature.

    A function that is stored on the instance also counts.
    """
    kind: type = type(env)
    if callable(own := getattr(env, "__dict__", {}).get(name)):
        return own if _has_expected_signature(own, kind, name) else None
    found = _method(kind, name)
    return found and found.__get__(env, kind)


def absent(function: Any) -> Any:
    """Mark a base class's method as a placeholder that only documents the signature and is never called."""
    function.is_absent = True
    return function


@functools.cache
def _method(kind: type, name: str) -> Any:
    function = inspect.getattr_static(kind, name, None)
    is_tool = any(hasattr(vars(base).get(name), "_tool_cost") for base in kind.__mro__)
    if isinstance(function, property):
        warn_once(f"InfoTree does not read {kind.__name__}.{name}, as that is a property and not a method.")
    if name == "state_key" and isinstance(function, str) and function == "observation":
        raise ValueError(f'{kind.__name__}.state_key must be a method. "observation" is a value of the run\'s option.')
    if isinstance(function, staticmethod | classmethod):
        return function if _has_expected_signature(function.__get__(None, kind), kind, name) else None
    if not inspect.isfunction(function) or is_tool or hasattr(function, "is_absent"):
        return None
    return function if _has_expected_signature(functools.partial(function, None), kind, name) else None


def _has_expected_signature(function: Callable[..., Any], kind: type, name: str) -> bool:
    try:
        inspect.signature(function).bind(*[None] * _METHODS[name])
    except (TypeError, ValueError):
        warn_once(f"InfoTree does not call {kind.__name__}.{name}, as that does not take {_METHODS[name]} arguments.")
        return False
    return True


@functools.cache
def warn_once(message: str) -> None:
    logger.warning("%s", message)
