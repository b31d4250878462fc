"""Text processing of written answers: removing typography, and splitting outside brackets."""

import itertools
import re

_TEXT = r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox)\s*"
_GROUPED = re.compile(r"(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)")
_SYMBOLS = {
    **{chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)},  # the full-width forms of Chinese text
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times ",
    "\N{MIDDLE DOT}": r"\cdot ",
    "\N{UNION}": r"\cup ",
    "π": r"\pi ",
    "∞": r"\infty ",
    "±": r"\pm ",
    "≤": r"\le ",
    "≥": r"\ge ",
    "²": "^2",
    "³": "^3",
}
_CLEAN_UP = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\\\", "\0"),  # a matrix's row break, hidden from the rules that follow
        (r"(?<=\d)(?:,\\!\s*|\{,\}|\\,)(?=\d{3}(?!\d))", ""),  # thousands separators
        (r"\\?\$|[€£]|\\[()\[\]!]|\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-zA-Z])", ""),
        (r"\\[,;: ]|~|\\q?quad(?![a-zA-Z])", " "),
        (r"\\(?:[hv]?phantom|hspace\*?)\s*\{[^{}]*\}", ""),
        (r"\\(?:[lc]dots|dots[bc]?)(?![a-zA-Z])|\.\.\.|…|⋯", r"\\dots "),
        (r"\\colon(?![a-zA-Z])|\N{RATIO}", ":"),
        (r"\^\s*(?:\\circ|\{\s*\\circ\s*\})|°|\\degree", ""),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\[dt]binom", r"\\binom"),
        (r"\\([lg])eq(?:slant)?(?![a-zA-Z])", r"\\\1e "),
        (r"\\(?:boxed|fbox)\s*", ""),
        (r"√\s*(\d+|[a-z])", r"\\sqrt{\1}"),
        (r"√", r"\\sqrt"),
        (rf"{_TEXT}\{{\s*(\\?%|percent)\s*\}}|\\?%|\bpercent\b", "%"),
        (rf"(?<=\S)\s*,?\s*(?:{_TEXT}\{{\s*,?\s*(?:and|or)\s*\}}|(?<=[\s,])(?:and|or)\s)", ", "),
        (r"\s+", " "),
        ("\0", r"\\\\"),
    ]
]
_UNIT = re.compile(rf"(?<=[^_^\s])\s*{_TEXT}\{{([a-zA-Z ./]+)(?:\^\d)?\}}(?:\^\{{?\d\}}?)?$")
_BARE_UNIT = re.compile(
    r"(?<=[\d}]) (?:square |cubic )?(?:[ck]m|mm|kg|ft|mph|km/h|feet|inch(?:es)?|(?:(?:centi|kilo)?met(?:er|re)|mile"
    r"|degree|unit|dollar|cent|second|minute|hour|day|week|month|year|pound|gram|lit(?:er|re))s?)(?:\^\{?\d\}?)?$"
)
# Words that change a value or hedge it, and letters that are more likely maths than units.
_NOT_A_UNIT = re.compile(
    r"\b(?:or|and|not|is|if|but|maybe|least|most|plus|minus|times|factorial|pi|dozen|hundred|thousand|[a-z]+illion|half|third"
    r"|quarter|fourth|fifth|tenth)(?:th)?s?\b|^\s*(?:[eijknxyz]|squared|cubed)\s*$",
    re.IGNORECASE,
)
_UNIT_NAMES = {
    **{
        f"{short}m": f"{short}m|{long}met(?:er|re)s?"
        for short, long in [("", ""), ("c", "centi"), ("m", "milli"), ("k", "kilo")]
    },
    "in": "in|inch(?:es)?",
    "ft": "ft|foot|feet",
    "yd": "yd|yards?",
    "mi": "mi|miles?",
    "g": "g|grams?",
    "kg": "kg|kilograms?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    **{name: f"{name}s?" for name in ("day", "week", "month", "year", "dollar", "cent")},
}
_CHOICE = re.compile(r"\(?(?:(?P<alone>[A-J])|(?P<marked>[A-J])(?:\)[.:]?|[.:] )(?! *[\^_+*/=])(?P<rest>.*))")
_ANOTHER_CHOICE = re.compile(r"\([A-J]\)|(?:^|[,;/&]|\bor\b) *[A-J]\b")


def clean(text: str) -> str:
    """Drop spacing, sizing, dollar and degree signs, and write "and" and "or" as commas."""
    text = text.translate(str.maketrans(_SYMBOLS))
    for pattern, replacement in _CLEAN_UP:
        text = pattern.sub(replacement, text)
    return unwrap(text.strip().removesuffix(".").strip())


def unwrap(text: str) -> str:
    """Drop braces or a font command around the whole text."""
    while (match := re.fullmatch(rf"(?:{_TEXT})?\{{(.*)\}}", text)) and is_balanced(match[1]):
        text = match[1].strip()
    return text


def squeeze(text: str) -> str:
    """Drop the spaces that carry no meaning."""
    return re.sub(r"(?<![\d,]) | (?!\d)", "", text)


def as_text(text: str) -> str:
    """Normalize a cleaned text for literal comparison: drop fonts and spacing, and put words in lower case."""
    text = re.sub(r"\{(\w)\}", r"\1", _without_fonts(text))
    text = re.sub(r"(?<![\\a-zA-Z])[a-zA-Z][a-z]+", lambda word: word[0].lower(), text)
    return re.sub(r"(?<!\d) +| +(?!\d)", "", text)


def choice(text: str) -> tuple[str, str]:
    """Split a cleaned text such as `(C) 18` into its letter and the rest. The letter is "" unless it is one choice."""
    match = _CHOICE.fullmatch(_without_fonts(text).strip())
    if not match or _ANOTHER_CHOICE.search(rest := (match["rest"] or "").strip()):
        return "", text
    return match["marked"] or match["alone"], rest


def _without_fonts(text: str) -> str:
    return re.sub(rf"{_TEXT}\{{([^{{}}]*)\}}", r"\1", text)


def without_unit(text: str) -> str:
    while (match := _UNIT.search(text)) and not _NOT_A_UNIT.search(match[1]):
        text = text[: match.start()].rstrip("/ ")
    return _BARE_UNIT.sub("", text)


def known_unit(text: str) -> tuple[str, int] | None:
    """Return the name and power of a known unit at the end of the text, or None."""
    written = _without_fonts(text[len(without_unit(text)) :]).replace(".", " ").strip()
    match = re.fullmatch(r"(?:(square|sq|cubic) +)?([a-z]+) *(?:\^\{?(\d)\}?)?", written)
    name = match and next((name for name, forms in _UNIT_NAMES.items() if re.fullmatch(forms, match[2])), None)
    return (name, int(match[3] or {None: 1, "cubic": 3}.get(match[1], 2))) if match and name else None


def without_thousands(text: str) -> str:
    return _GROUPED.sub(lambda match: match[0].replace(",", ""), text)


def is_balanced(text: str) -> bool:
    """Return whether the brackets are balanced. Any kind closes any other, as in a half-open interval."""
    depths = list(itertools.accumulate((char in "([{") - (char in ")]}") for char in text))
    return not depths or (min(depths) >= 0 and depths[-1] == 0)


def split(text: str, separator: str) -> list[str]:
    """Split at a pattern wherever it stands outside all brackets."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(rf"(?P<opens>[(\[{{]|\\langle)|(?P<closes>[)\]}}]|\\rangle)|{separator}", text):
        depth += bool(token["opens"]) - bool(token["closes"])
        if depth == 0 and not token["opens"] and not token["closes"]:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]


def bracketed(text: str) -> tuple[str, list[str]] | None:
    """Return the brackets and members of a tuple, interval or set, or None if the text is none of these."""
    match = re.fullmatch(r"(\(|\[|\\\{|\\langle)(.*)(\)|\]|\\\}|\\rangle)", text)
    if not match or not is_balanced(match[2]):
        return None
    members = split(match[2], "[,;]")
    if match[1] == r"\{":
        return "{}", [signed for member in members for signed in both_signs(member)]
    return (match[1] + match[3], members) if len(members) > 1 else None


def both_signs(text: str) -> list[str]:
    r"""Expand each \pm into both signs. The signs vary independently, unless a \mp ties them together."""
    pieces = re.split(r"\\(pm|mp)(?![a-zA-Z])", text)
    marks = pieces[1::2]
    if not marks or len(marks) > 4 or r"\{" in text:
        return [text]
    tied = [["+" if mark == plus else "-" for mark in marks] for plus in ("pm", "mp")]
    choices = tied if "mp" in marks else itertools.product("+-", repeat=len(marks))
    return ["".join(a + b for a, b in zip(pieces[::2], [*signs, ""], strict=True)) for signs in choices]
