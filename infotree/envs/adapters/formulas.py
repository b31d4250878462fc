"""A restricted `eval` that evaluates formulas and lists, and cannot run programs."""

import ast
import builtins
import importlib
from collections import ChainMap
from types import ModuleType
from typing import Any

# No attribute, subscript, keyword, lambda or loop, so a formula reaches only the values that it names.
_NODES: tuple[type, ...] = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare)
_NODES += (ast.operator, ast.unaryop, ast.boolop, ast.cmpop)
_NODES += (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Name, ast.Load, ast.Call)
_BUILT_IN = ("abs", "max", "min", "pow", "round", "sum")
# Excludes `integrate`, `Integral` and `expand`, with which repeating the question would be a right answer.
_SYMPY = ("Float", "Function", "Integer", "Rational", "Symbol", "cbrt", "root", "sqrt")


def confine(module: ModuleType) -> None:
    vars(module).update(eval=evaluate, exec=evaluate)


def confine_sympy() -> None:
    """Restrict `eval` in the two modules where SymPy runs strings as Python. This affects the whole process."""
    # Import it before the restriction: it builds its constants from strings, and simplify() imports it lazily.
    importlib.import_module("sympy.physics.units")
    vars(importlib.import_module("sympy.parsing.sympy_parser"))["eval"] = evaluate  # its `exec` only imports SymPy
    confine(importlib.import_module("sympy.utilities.lambdify"))


def evaluate(text: str, outer: dict[str, Any] | None = None, inner: dict[str, Any] | None = None) -> Any:
    """Evaluate a formula like `eval`, without access to the caller's variables. Other code raises a `ValueError`."""
    tree = ast.parse(text.lstrip(" \t"), mode="eval")
    known, named = ChainMap(inner or {}, outer or {}, vars(builtins)), {}
    for node in ast.walk(tree):
        if not isinstance(node, _NODES):
            raise ValueError(f"A formula has no {type(node).__name__}.")
        if isinstance(node, ast.Name) and node.id not in named:
            if node.id not in known or not _is_maths(known[node.id]):
                raise ValueError(f"A formula cannot use {node.id}.")
            named[node.id] = known[node.id]
    return eval(compile(tree, "<formula>", "eval"), {"__builtins__": {}}, named)


def _is_maths(value: Any) -> bool:
    import sympy

    return (
        isinstance(value, sympy.Atom | sympy.FunctionClass)
        or any(value is getattr(sympy, name) for name in _SYMPY)
        or any(value is getattr(builtins, name) for name in _BUILT_IN)
    )
