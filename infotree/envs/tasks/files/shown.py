"""Converting a spreadsheet's cell to the text that its number format shows, unless that would lose precision."""

import datetime
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

from infotree.envs.tasks.files.cells import DoubtfulText

_RETYPE = "Format the column as Text, and type it again."
_DECORATION = re.compile(r'"[^"]*"|\[[^\]]*\]|[_*].|\\[^ /]')
_FRACTION = re.compile(r"([#0]+\\? +)?[?#0]+/(?:([?#]+)|([1-9]\d*))")
_DIGITS = re.compile(r"(0+)(?:\.(0+))?")
_SLASHED_DATE = re.compile(r"(mm?)/(dd?)|(dd?)/(mm?)")


def shown(value: Any, number_format: str) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    number_format = number_format.partition(";")[0]
    if isinstance(value, int | float):
        return _number(value, _DECORATION.sub("", number_format).strip())
    if isinstance(value, datetime.date) and (parts := _SLASHED_DATE.fullmatch(number_format.replace("\\", ""))):
        numbers = {"m": value.month, "d": value.day}
        return "/".join(str(numbers[part[0]]).zfill(len(part)) for part in parts.groups() if part)
    doubt = f"is a date or time, which is also what a spreadsheet makes of 1/2 or 3:4. {_RETYPE}"
    return DoubtfulText(str(value).removesuffix(" 00:00:00"), doubt)


def _number(value: float, number_format: str) -> str:
    number = Decimal(f"{value:.15g}")  # a spreadsheet's precision: 0.1 + 0.2 is 0.3
    if abs(number) >= 10**15:
        return DoubtfulText(f"{number:f}", f"has more than the 15 digits that a spreadsheet keeps. {_RETYPE}")
    if "%" in number_format:
        return f"{number.scaleb(2):f}%"
    sign = "-" if number < 0 else ""
    if (parts := _FRACTION.fullmatch(number_format)) and (text := _fraction(abs(value), parts)):
        return sign + text
    if parts := _DIGITS.fullmatch(number_format):
        whole, _, decimals = f"{abs(number):f}".partition(".")
        return f"{sign}{whole.zfill(len(parts[1]))}.{decimals.ljust(len(parts[2] or ''), '0')}".removesuffix(".")
    return f"{number:f}"


def _fraction(value: float, parts: re.Match[str]) -> str | None:
    mixed, places, fixed = parts.groups()
    below = int(fixed) if fixed else Fraction(value).limit_denominator(10 ** len(places) - 1).denominator
    above = round(value * below)
    if above % below == 0 or abs(above / below - value) > 1e-14 * value:
        return None
    return f"{above // below} {above % below}/{below}" if mixed and above > below else f"{above}/{below}"
