"""Comparing two written answers: lists, tuples, sets, labels and words. This runs in a worker process.

math-verify alone takes a list for a tuple, drops repeats and reads `6m` as 6, so the shape is compared here and
only single expressions go to it.
"""

import functools
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

from infotree.envs.graders import expressions
from infotree.envs.graders.notation import (
    as_text,
    both_signs,
    bracketed,
    choice,
    clean,
    is_balanced,
    known_unit,
    split,
    squeeze,
    unwrap,
    without_thousands,
    without_unit,
)

_NAME = r"(?:[a-zA-Z]|\\(?!frac|sqrt|sin|cos|tan|log|ln)[a-zA-Z]+)(?: ?_ ?(?:\w|\{.*\}))?"
_LABEL = re.compile(
    rf"(?:\\Delta )?{_NAME}(?: ?\([a-z\\, ]+\))?|\({_NAME}(?:, ?{_NAME})+\)|(?:\\angle ?)?(?:[A-Z](?:_\{{?\d\}}?)? ?)+"
)
_IS = r"(?<![<>!])=|\\in(?![a-zA-Z])"
_CUP = r"\\cup(?![a-zA-Z])"
_INEQUALITY = re.compile(r"[<>]|\\(?:[lg][et]|neq?)(?![a-zA-Z])")
_WORDS = re.compile(r"[^\W\d_]+(?:[ '-][^\W\d_]{2,}){0,4}")
_PROSE = re.compile(r"(?<![\\a-zA-Z])[a-zA-Z]{2,} [a-zA-Z]{2,} [a-zA-Z]{2,}")
_COMMAND = re.compile(r"\\(?:begin|end|operatorname)\{\w+\}|_ ?\{[^{}]*\}|\\[a-zA-Z]+|sqrt|sin|cos|tan|cot|log|exp|pi")
_IN_BASE = re.compile(r"([\dA-F]*\d[\dA-F]*(?:\.\d+)?)_\{?(\d+)\}?")
_CLOCK = re.compile(r"\d{1,2}:[0-5]\d(?::\d\d| ?[ap]\.?m\.?)|(?:\d{1,2}:0\d|0\d:\d\d)|\d{4}-\d\d-\d\d", re.IGNORECASE)
# Nobody gives these as unevaluated arithmetic, so they are an ordering, a range, a score or a date.
_JOINED = re.compile(r"\d+(?: ?- ?\d+)+|\d+(?: ?/ ?\d+){2,}")
_TIME_OR_RATIO = re.compile(r"(?:1?\d|2[0-4]):[1-5]\d")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d{1,3})?")
_MANY_DIGITS = 10


def are_verbatim(gold: str, answers: list[str]) -> bool:
    return {squeeze(clean(answer)) for answer in answers} == {squeeze(clean(gold))} != {""}


def same_text(gold: str, answers: list[str]) -> bool:
    """Compare answers as text with a gold that cannot be parsed. An answer may have a label, as in `k = 1, ..., n`."""
    wanted, texts = as_text(clean(gold)), [as_text(clean(answer)) for answer in answers]
    return bool(wanted and texts) and all(wanted in (text, _unlabelled(text)) for text in texts)


@functools.lru_cache(maxsize=4096)
def is_readable(gold: str) -> bool:
    try:
        return bool(choice(clean(gold))[0]) or _are_readable(clean(gold))
    except Exception:
        return False


def agree(gold: str, answers: list[str], earlier: list[str], tolerances: Sequence[str]) -> bool:
    """Return whether each of `answers` equals the gold.

    If the gold is a list, `answers` may also make it up together, with or without the `earlier` answers.
    """
    gold, texts = clean(gold), [clean(answer) for answer in answers]

    def is_gold(text: str) -> bool:
        try:
            return _same_answer(gold, text, tolerances)
        except (RecursionError, MemoryError):
            return False

    def make_up_gold(texts: list[str]) -> bool:
        others = [text for text in dict.fromkeys(texts) if not is_gold(text)]
        if not others or count == 1:
            return bool(texts) and not others
        return is_gold(", ".join(others)) or (len(texts) == count and is_gold(", ".join(texts)))

    count = len(_items(gold, single=True))
    return make_up_gold(texts) or (count > 1 and bool(earlier) and make_up_gold([*map(clean, earlier), *texts]))


def _same_answer(gold: str, answer: str, tolerances: Sequence[str]) -> bool:
    """Compare one answer with the gold. Either may be a choice letter with its text; the parts both give must agree."""
    (letter, value), (chosen, given) = choice(gold), choice(answer)
    if letter and chosen and (letter != chosen or not (value and given)):
        return letter == chosen
    if value and given:
        gold, answer = value, given
        if letter and not _are_readable(gold):
            return as_text(gold) == as_text(answer)
    golds = _items(gold, single=True)
    limits = [Fraction(limit) for limit in tolerances] or [Fraction(0)]
    limits = limits if len(limits) == len(golds) else limits[:1] * len(golds)
    return _same_list(golds, _items(answer, single=len(golds) == 1), limits)


def _items(text: str, single: bool) -> list[str]:
    """Split a list or set into its members. With `single`, 1,234 is one number rather than two."""
    items = split(text, "[,;]")
    if single and len(items) > 1 and len(split(without_thousands(text), "[,;]")) == 1:
        items = [without_thousands(text)]
    if len(items) == 1 and (inner := bracketed(_unlabelled(items[0]))) and inner[0] == "{}":
        return inner[1]
    return [signed for item in items for signed in both_signs(item)]


def _same_list(golds: list[str], answers: list[str], limits: list[Fraction]) -> bool:
    if len(golds) != len(answers):
        return False
    labels = {squeeze(split(gold, _IS)[0]) for gold in golds if _unlabelled(gold) != gold}
    if len(labels) > 1 and any(_unlabelled(answer) == answer for answer in answers):
        return all(map(_same_item, golds, answers, limits))  # only the order says which value is which
    fits = functools.cache(lambda i, j: _same_item(golds[i], answers[j], limits[i]))
    partner: dict[int, int] = {}

    def place(i: int, tried: set[int]) -> bool:
        # With a tolerance an answer may fit two golds, so an earlier match may have to be reassigned.
        for j in range(len(answers)):
            if j not in tried and fits(i, j):
                tried.add(j)
                if j not in partner or place(partner[j], tried):
                    partner[j] = i
                    return True
        return False

    return all(place(i, set()) for i in range(len(golds)))


def _unlabelled(text: str) -> str:
    """Drop a leading `x =`, `f(n) =` or `x \\in`."""
    sides = split(text, rf"{_IS}|\\approx")
    return sides[1] if len(sides) == 2 and _LABEL.fullmatch(sides[0]) else text


def _sides(text: str) -> list[str]:
    """Split an equation into its sides. An approximation is dropped unless it is the only value given."""
    exact, *rough = split(text, r"\\approx")
    if rough and (not exact or _LABEL.fullmatch(exact)) and not expressions.is_constant(exact):
        return [exact, rough[0]] if exact else rough[:1]
    return split(exact, _IS)


def _same_item(gold: str, answer: str, limit: Fraction) -> bool:
    golds, answers = _sides(gold), _sides(answer)
    labelled = len(golds) > 1 and _LABEL.fullmatch(golds[0])
    if len(golds) > 1 and len(answers) > 1:
        if labelled and re.sub("[{} ]", "", golds[0]) == re.sub("[{} ]", "", answers[0]):
            return all(_same_value(golds[-1], side, limit) for side in answers[1:])
        if len(golds) == len(answers) == 2:
            return expressions.same_equation(golds, answers)
        return len(golds) == len(answers) and all(
            _same_value(*pair, limit) for pair in zip(golds, answers, strict=True)
        )
    if len(golds) > 1 and not labelled:
        return False
    if len(answers) > 1 and not expressions.is_constant(answers[0]):
        answers = answers[1:]
    return all(_same_value(golds[-1], side, limit) for side in answers)


def _same_value(gold: str, answer: str, limit: Fraction) -> bool:
    gold, answer = unwrap(gold), unwrap(answer)
    if squeeze(gold) == squeeze(answer):
        return True
    if _is_words(gold):
        return _plain(gold) == _plain(answer)
    if len({known_unit(gold), known_unit(answer)} - {None}) > 1:
        return False
    gold, answer = without_unit(gold), without_unit(answer)
    if _JOINED.fullmatch(gold):
        return gold.replace(" ", "") == answer.replace(" ", "")
    if len(_terms(gold)) > 1 or len(_terms(answer)) > 1:
        return _same_ratio(gold, answer, limit)
    if _INEQUALITY.search(gold) or _INEQUALITY.search(answer):
        return expressions.same_condition(gold, answer)
    unions = split(gold, _CUP), split(answer, _CUP)
    if len(unions[0]) > 1 or len(unions[1]) > 1:
        return _same_list(*unions, [limit] * len(unions[0]))
    ours, theirs = bracketed(gold), bracketed(answer)
    if ours or theirs:
        if not (ours and theirs and ours[0] == theirs[0] and len(ours[1]) == len(theirs[1])):
            return False
        limits = [limit] * len(ours[1])
        return (
            _same_list(ours[1], theirs[1], limits)
            if ours[0] == "{}"
            else all(map(_same_item, ours[1], theirs[1], limits))
        )
    return _same_number(gold, answer, limit)


def _terms(text: str) -> list[str]:
    """Return the terms of a ratio, which may be in brackets, or the text alone if it is not a ratio."""
    inner = text[1:-1] if text[:1] + text[-1:] in ("()", "[]") and is_balanced(text[1:-1]) else text
    return terms if len(terms := split(inner, ":")) > 1 else [text]


def _same_ratio(gold: str, answer: str, limit: Fraction) -> bool:
    """Compare ratios term by term, or up to scale if the gold is surely a ratio. `a:b` also equals the quotient a/b."""
    ours, theirs = _terms(gold), _terms(answer)
    if {len(ours), len(theirs)} == {1, 2}:
        quotients = (r"\frac{{{}}}{{{}}}".format(*terms) if len(terms) == 2 else terms[0] for terms in (ours, theirs))
        return not _is_unreduced(ours) and _same_number(next(quotients), next(quotients), limit)
    if len(ours) != len(theirs):
        return False
    if all(_same_value(*pair, Fraction(0)) for pair in zip(ours, theirs, strict=True)):
        return True
    is_scaled = not _is_unreduced(ours) and not _TIME_OR_RATIO.fullmatch(":".join(ours))
    return is_scaled and expressions.are_proportional(ours, theirs)


def _is_unreduced(terms: list[str]) -> bool:
    """Return whether integer terms have a common factor, as in 4:30, which suggests a time or a score."""
    return len(terms) > 1 and all(map(str.isdecimal, terms)) and math.gcd(*map(int, terms)) > 1


def _rounding(text: str) -> Fraction:
    """Return the error allowed for a long decimal: under one unit in its last place, or a float's own error."""
    if not _DECIMAL.fullmatch(text := text.removesuffix("%").strip()):
        return Fraction(0)
    _, digits, exponent = Decimal(text).as_tuple()
    last_place = Fraction(10) ** int(exponent)
    error = max(last_place * Fraction(99, 100), abs(Fraction(text)) / 10**14 if len(digits) >= 15 else 0)
    return Fraction(error) if len(digits) >= _MANY_DIGITS and error < Fraction(1, 10**6) else Fraction(0)


def _same_number(gold: str, answer: str, limit: Fraction) -> bool:
    bases = [_IN_BASE.fullmatch(squeeze(text)) for text in (gold, answer)]
    if any(bases):
        digits = [base[1] if base else text for base, text in zip(bases, (gold, answer), strict=True)]
        return digits[0] == digits[1] and len({base[2] for base in bases if base}) == 1
    if gold.endswith("%") != answer.endswith("%"):
        # The answer to a question about a percentage may be written with or without the % sign.
        hundredths = [f"({text[:-1]})/100" if text.endswith("%") else text for text in (gold, answer)]
        errors = ((gold, max(limit, _rounding(gold))), (answer, _rounding(answer)))
        scaled = max(error / 100 if text.endswith("%") else error for text, error in errors)
        if expressions.same(hundredths[0], hundredths[1], scaled):
            return True
    limit = max(limit, _rounding(gold), _rounding(answer))
    return expressions.same(gold.removesuffix("%"), answer.removesuffix("%"), limit)


def _is_words(text: str) -> bool:
    """Return whether the text is words, a choice such as (B), a time or a date.

    Lower-case letters in alphabetical order, such as `abc`, are taken for a product instead.
    """
    if _CLOCK.fullmatch(text) or re.fullmatch(r"\([A-Za-z]\)|[Nn]o|NO|[A-Z]{3,}", text):
        return True
    letters = list(text.lower())
    return bool(_WORDS.fullmatch(text)) and len(text) > 2 and letters != sorted(letters) and text[1] not in " -"


def _has_prose(text: str) -> bool:
    """Return whether the maths contains words, as in `12 apples`. The parser would multiply their letters."""
    runs = re.findall(r"[a-z]{4,}|[a-z]{2,} [a-z]{3,}", _COMMAND.sub("|", text))
    return bool(_PROSE.search(text)) or any(re.search("[eiou]", run) and list(run) != sorted(run) for run in runs)


def _plain(text: str) -> str:
    return re.sub(r"\\[a-z]+(?=\{)|[(){} .]", "", text).casefold()


def _are_readable(text: str) -> bool:
    return all(map(_is_readable, _items(text, single=True)))


def _is_readable(text: str) -> bool:
    sides = _sides(text)
    for side in sides[1:] if len(sides) > 1 and _LABEL.fullmatch(sides[0]) else sides:
        side = unwrap(side)
        if _is_words(side) or _JOINED.fullmatch(side):
            continue
        side = without_unit(side).removesuffix("%")
        inner = bracketed(side)
        parts = inner[1] if inner else max(split(side, _CUP), _terms(side), key=len)
        if inner or len(parts) > 1:
            if not all(map(_is_readable, parts)):
                return False
        elif _has_prose(side) or not (_IN_BASE.fullmatch(squeeze(side)) or expressions.read(side) is not None):
            return False
    return True
