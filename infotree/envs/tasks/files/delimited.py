"""CSV and TSV."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress

from infotree.envs.tasks.files.cells import RegionalText, Rows, count_known
from infotree.envs.tasks.files.grid import HEADER_SEARCH_ROWS, find_header, is_filled, named_rows

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r'="([^"]*)"')  # exports write ="007" to keep Excel from reading it as 7


def delimited_rows(text: str, source: str) -> Rows:
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max("\t,;|", key=lambda delimiter: _fit(text[:1_000_000], delimiter))
    return named_rows(list(_grid(text, delimiter)), source, f"Quote any {delimiter!r}.")


def _fit(text: str, delimiter: str) -> tuple[int, float, int, int]:
    """Score how well a delimiter splits the top of a file. The header counts most, since maths is full of commas."""
    top = []
    with suppress(ValueError):
        for _, row in zip(range(2 * HEADER_SEARCH_ROWS), _grid(text, delimiter, strict=False), strict=False):
            top.append(row)
    if not top:
        return 0, 0, 0, 0
    start = find_header(top)
    header, body = top[start][1], top[start + 1 :]
    even = sum(len(cells) == len(header) > 1 for _, cells in body) / max(len(body), 1)
    return count_known(header), even, -start, len(header)


def _grid(text: str, delimiter: str, strict: bool = True) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict, skipinitialspace=True)
    has_formulas, line = '="' in text, 1
    try:
        for cells in reader:
            if has_formulas:
                cells = [match[1] if (match := _KEPT_AS_TEXT.fullmatch(cell)) else cell for cell in cells]
            if is_filled(cells):
                yield f"line {line}", list(map(RegionalText, cells)) if delimiter == ";" else cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f'line {line}: {error}. Close each quoted cell, and write a " within it as "".') from None
