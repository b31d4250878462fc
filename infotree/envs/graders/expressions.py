"""Parsing and comparing LaTeX expressions, with math-verify and its parser. This runs in a worker process."""

import functools
import importlib
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NoReturn

import sympy
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, _Latex2Sympy
from latex2sympy2_extended.math_normalization import NormalizationConfig, normalize_latex
from math_verify import verify
from sympy.core.evalf import PrecisionExhausted

from infotree.envs.graders.notation import is_balanced, without_thousands

# The digits that repeat have a bar over them all, or a dot over the first and the last.
_REPEATING = re.compile(
    r"(?<![\d.])(?<!\d )(\d{1,3}(?: \d{3})+|\d*)\.(\d*) ?"
    r"(\\(?:overline|bar) ?(?:\{ ?\d+ ?\}|\d)|\\dot ?(?:\{\d\}|\d)(?:\d* ?\\dot ?(?:\{\d\}|\d))*+"
    r"|(?:\d[\u0304\u0305])++|\d\u0307(?:\d+\u0307)*+)(?! ?[\d_])"
)
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\*\*", "^"),
        (r"(?<![\\a-zA-Z])(sqrt|sin|cos|tan|cot|log|ln|exp|pi)(?![a-zA-Z])", r"\\\1"),
        # In a subscript, an upright letter equals the italic letter, and the signs for Sun and Earth are names.
        (r"_ ?\{ ?\\(?:mathrm|text) ?\{([a-zA-Z])\} ?\}", r"_{\1}"),
        (r"_ ?(?:\{ ?\\(odot|oplus) ?\}|\\(odot|oplus))", r"_{\\text{\1\2}}"),
        (r"\\(?:mathrm|text)\{([ei])\}", r"\1"),
        (r"(?<![\d.])\.(?=\d)", "0."),
        (r"(?<![\d.^_])(\d{1,3}) (\d{3})(?: (\d{3}))?(?![\d.])", r"\1\2\3"),
        # Scientific notation, except that 2e+1 and 2e-2 are sums with Euler's number.
        (r"^(?![-+]?\d+e(?:\+\d|-[12])$)([-+]?[\d.]+)[eE]([-+]?\d+)$", r"\1\\cdot 10^{\2}"),
        (r"(?<=[\d.])e", " e"),
        (r"\\(frac|binom) ?(\d|[a-z]|\{[^{}]*\}) ?(\d|[a-z]|\{[^{}]*\})", r"\\\1{\2}{\3}"),
        (r"\\frac ?(\d|[a-z])(?=\{|\\)", r"\\frac{\1}"),
        (r"(\\sqrt(?:\[\w+\])?) ?(\d|[a-z])", r"\1{\2}"),
        (r"\{\{([^{}]*)\}\}", r"{\1}"),
        (r"(?<![\d.^_])(\d+) ?\\frac\{(\d+)\}\{(\d+)\}(?! ?\^)", r"(\1+\\frac{\2}{\3})"),  # mixed numbers
        (r"(?<![\d.^_])(\d+) (\d+)/(\d+)", r"(\1+\\frac{\2}{\3})"),
    ]
]
# The parser takes n(n+1) for a function and the d of `dn` for a differential.
_LETTER = re.compile(r"\\(?:begin|end|text|operatorname|math[a-z]+)\{[^{}]*\}|_ ?\w|\\[a-zA-Z]+|[a-zA-Z]")
# Notation that the parser silently drops (an ellipsis, a prime, a number's base) or reads as division (a colon).
_DROPPED = re.compile(r"dots|\.\.|['\":]|(?<![\^\d])\d+_")
_UNFINISHED = (sympy.Sum, sympy.Product, sympy.Integral, sympy.Limit, sympy.Derivative)


class _Reader(_Latex2Sympy):
    """math-verify's parser, with exact decimals and without its guesses."""

    def parse(self, latex_str: str) -> Any:
        parser = self.create_parser(latex_str)
        parser.math()
        if parser.getCurrentToken().type != parser.EOF:
            raise ValueError("only the start of the text is maths")
        return super().parse(latex_str)

    def parse_number(self, text: str) -> Any:
        if "," in text:
            raise ValueError("a list where a number belongs")
        return sympy.Rational(*Fraction(text).as_integer_ratio())  # the base class rounds, and calls eval

    def convert_postfix_list(self, arr: list[Any], i: int = 0) -> Any:
        if i + 1 < len(arr):
            if all(re.fullmatch(r"[\d.]+", item.getText()) for item in arr[i : i + 2]):
                raise ValueError("two numbers side by side")
            first = self.convert_postfix(arr[i])
            if isinstance(first, sympy.Integer):  # the base class reads 2(3) as the mixed number 2 + 3
                rest = self.convert_postfix_list(arr, i + 1)
                return first * rest if rest.is_Matrix else self.mul_flat(first, rest)
        return super().convert_postfix_list(arr, i)


def forbid_eval() -> None:
    """Disable `eval` in the two modules where SymPy runs strings as Python. This affects the whole process."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("the grader runs no text as code")

    # Import it while `eval` works: it builds its constants from strings, and simplify() imports it lazily.
    importlib.import_module("sympy.physics.units")
    vars(importlib.import_module("sympy.parsing.sympy_parser")).update(eval=refuse, exec=refuse, compile=refuse)
    vars(importlib.import_module("sympy.utilities.lambdify")).update(eval=refuse, exec=refuse, compile=refuse)


@functools.lru_cache(maxsize=1024)
def read(text: str) -> Any:
    """Parse LaTeX into an unevaluated SymPy expression, or return None if that fails."""
    if not is_balanced(text) or _DROPPED.search(text):
        return None
    text = without_thousands(text) if not re.search(r"[(\[]", text) else text
    text = _REPEATING.sub(_as_fraction, text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = _LETTER.sub(_as_factor, _with_braces(text))
    try:
        text = normalize_latex(text, NormalizationConfig(boxed="none"))
        value = _Reader(is_real=True, config=ConversionConfig(lowercase_symbols=False)).parse(text)
    except Exception:
        return None
    return value if isinstance(value, sympy.Basic | sympy.MatrixBase) else None


def _as_fraction(match: re.Match[str]) -> str:
    """Write a repeating decimal as a fraction."""
    head, period = match[1].replace(" ", "") + match[2], re.sub(r"\D", "", match[3])
    denominator = "9" * len(period) + "0" * len(match[2])
    return rf"(\frac{{{int(head + period) - int(head or 0)}}}{{{denominator}}})"


def _as_factor(match: re.Match[str]) -> str:
    name = match[0]
    if name == "d" and r"\int" not in match.string:
        name = r"\mathit{dee}" if match.string[match.end() :].lstrip().startswith("_") else "{d}"
    is_factor = name in (r"\pi", "{d}") or (len(name) == 1 and name not in "fg")
    return name + r"\cdot " if is_factor and match.string[match.end() :].lstrip().startswith("(") else name


def _with_braces(text: str) -> str:
    """Turn the brackets of sqrt(...) and ^(...), as typed in plain text, into braces."""
    while match := re.search(r"(?:\\sqrt|\^) ?\(", text):
        end = next(i for i in range(match.end(), len(text)) if is_balanced(text[match.end() - 1 : i + 1]))
        text = f"{text[: match.end() - 1]}{{{text[match.end() : end]}}}{text[end + 1 :]}"
    return text


def _false_on_failure(compare: Callable[..., Any]) -> Callable[..., bool]:
    """Decorate a comparison to return False if it raises: SymPy raises many errors on nonsense, which is wrong."""

    @functools.wraps(compare)
    def guarded(*args: Any) -> bool:
        try:
            return bool(compare(*args))
        except (ImportError, OSError):
            raise
        except Exception:
            return False

    return guarded


@_false_on_failure
def is_constant(text: str) -> bool:
    return not read(text).free_symbols


@_false_on_failure
def same(gold: str, answer: str, tolerance: Fraction) -> bool:
    """Return whether two expressions or matrices are equal, exactly or within an absolute tolerance."""
    ours, theirs = read(gold), read(answer)
    if ours is None or theirs is None or (theirs.has(*_UNFINISHED) and not ours.has(*_UNFINISHED)):
        return False  # a sum that is left for the grader to work out is not an answer
    if ours == theirs and not ours.has(sympy.nan, sympy.zoo):
        return True
    ours, theirs = _evaluated(ours), _evaluated(theirs)
    if ours.is_Matrix or theirs.is_Matrix:
        return ours.shape == theirs.shape and all(_equal(*pair, tolerance) for pair in zip(ours, theirs, strict=True))
    return _equal(ours, theirs, tolerance)


@_false_on_failure
def same_equation(gold: list[str], answer: list[str]) -> bool:
    """Return whether one equation is a constant multiple of the other, with everything moved to one side."""
    ours, theirs = (_evaluated(read(left)) - _evaluated(read(right)) for left, right in (gold, answer))
    ratio = sympy.simplify(ours / theirs)
    return ours.free_symbols and ratio.is_number and ratio.is_finite and ratio.is_zero is False


@_false_on_failure
def are_proportional(gold: list[str], answer: list[str]) -> bool:
    """Return whether the answer's terms are the gold's terms times one nonzero number."""
    ours, theirs = ([_evaluated(read(term)) for term in terms] for terms in (gold, answer))
    pairs = list(zip(ours, theirs, strict=True))
    scale = next(sympy.simplify(other / one) for one, other in pairs if one != 0)
    is_scale = scale.is_number and scale.is_finite and scale.is_zero is False
    return is_scale and all(_equal(scale * one, other, Fraction(0)) for one, other in pairs)


@_false_on_failure
def same_condition(gold: str, answer: str) -> bool:
    """Compare an inequality with another, or with an interval."""
    return verify(read(gold), read(answer), allow_set_relation_comp=True, numeric_precision=50, timeout_seconds=None)


def _evaluated(value: Any) -> Any:
    value = value.xreplace({sympy.Symbol("i", real=True): sympy.I}).doit().doit()
    return value if value.is_Matrix else sympy.real_root(value)  # SymPy's cube root of -8 is complex


def _equal(ours: Any, theirs: Any, tolerance: Fraction) -> bool:
    if ours == theirs or not isinstance(ours, sympy.Expr) or not isinstance(theirs, sympy.Expr):
        return ours == theirs and not ours.has(sympy.nan, sympy.zoo)
    gap = ours - theirs
    if tolerance and gap.is_number:
        return abs(gap) <= sympy.Rational(*tolerance.as_integer_ratio())
    if gap == 0 or gap.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        return gap == 0
    # math-verify takes any two tiny values for equal, so first look for a point at which they surely differ.
    symbols = sorted(gap.free_symbols, key=str)
    try:
        probe = gap.subs({symbol: 3 + 2 * i for i, symbol in enumerate(symbols)}).evalf(20, strict=True)
        if probe.is_number and probe.is_finite and probe != 0:
            return False
    except PrecisionExhausted:  # the difference cannot be told from zero
        pass
    return sympy.expand(gap) == 0 or verify(ours, theirs, numeric_precision=50, timeout_seconds=None)
