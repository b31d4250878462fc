"""Fingerprints of what forks do not copy: class attributes, a module's globals, and `shared_attributes`."""

import hashlib
import pickle
import sys
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from infotree.envs.copying.state import layers_of, shared_names

_DATA = (list, dict, set, deque, bytearray, np.ndarray, int, float, str, tuple)
_OURS = ("infotree", "gymnasium", "builtins", "typing", "abc")


def fingerprints(env: Any) -> dict[str, str]:
    found = {}
    for name, value in _outside_forks(env):
        try:
            found[name] = hashlib.sha256(pickle.dumps(value)).hexdigest()
        except Exception:  # a value that cannot be pickled is still caught if it changes an observation
            continue
    return found


def changed(before: dict[str, str], after: dict[str, str]) -> set[str]:
    return {name for name, mark in after.items() if before.get(name) != mark}


def _outside_forks(env: Any) -> Iterator[tuple[str, Any]]:
    for layer in layers_of(env):
        kind: type = type(layer)
        classes = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in _OURS]
        for name in set(shared_names(kind)) & set(vars(layer)) - {"_tools", "spec", "_cached_spec"} if classes else ():
            yield f"{kind.__name__}.{name}", vars(layer)[name]
        for base in classes:
            module = getattr(sys.modules.get(base.__module__), "__dict__", {})
            for owner, names in ((base.__name__, vars(base)), (base.__module__, module)):
                yield from ((f"{owner}.{k}", v) for k, v in names.items() if isinstance(v, _DATA) and k[:2] != "__")
