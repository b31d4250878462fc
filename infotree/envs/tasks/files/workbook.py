"""Excel workbooks."""

import io
import logging
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.cell.rich_text import CellRichText

from infotree.envs.tasks.files.cells import DoubtfulText, Rows, count_known
from infotree.envs.tasks.files.grid import Grid, find_header, is_filled, named_rows
from infotree.envs.tasks.files.shown import shown

logger = logging.getLogger(__name__)

_NOT_CALCULATED = "is a formula without a saved result. Open the file in a spreadsheet, recalculate it and save it."
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")  # such as the carriage return of a pasted line break
_VERTICAL_ALIGN_FORMATS = {"superscript": "^{{{}}}", "subscript": "_{{{}}}"}


def workbook_rows(content: bytes, source: str, sheet: str | None) -> Rows:
    """Read the rows of the named sheet, or else of the only visible sheet that has rows or has usual column names."""
    try:
        with warnings.catch_warnings():
            # Warnings about styles and extensions that openpyxl would not save.
            warnings.filterwarnings("ignore", module="openpyxl")
            names, grids = _read(content, sheet)
    except MemoryError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or openpyxl code
        raise ValueError(f"not a readable workbook ({error}). Save it as .xlsx, without a password.") from error
    if sheet is not None and not grids:
        raise ValueError(f"there is no sheet {sheet!r}. The sheets are: {', '.join(names)}.")
    filled = [name for name, grid in grids.items() if grid]
    if not filled:
        return []
    headers = {name: grids[name][find_header(grids[name])][1] for name in filled}
    chosen, *rivals = [name for name in filled if count_known(headers[name])] or filled
    if rivals:
        listed = ", ".join(map(repr, [chosen, *rivals]))
        raise ValueError(f"the sheets {listed} all have rows. Name one after the file: '{source}#sheet={chosen}'.")
    if others := [name for name in names if name != chosen and sheet is None and grids.get(name, True)]:
        logger.warning("%s: the sheet %r is read, and not: %s.", source, chosen, ", ".join(others))
    return named_rows(grids[chosen], source)


def _read(content: bytes, wanted: str | None) -> tuple[list[str], dict[str, Grid]]:
    book = _open(content, results=True)
    names = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [sheet for sheet in book.worksheets if sheet.title.strip().lower() == wanted.strip().lower()]
    return names, {sheet.title: _grid(sheet, content) for sheet in sheets}


def _open(content: bytes, results: bool) -> Any:
    # The fast read-only mode drops the formatting of inline strings.
    quick = not _holds(content, "worksheets/", rb"vertAlign")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=quick, data_only=results, rich_text=True)
    for sheet in book.worksheets if quick else ():
        sheet.reset_dimensions()  # some programs state too small a size, and the rows past it would be lost
    return book


def _grid(sheet: Any, content: bytes) -> Grid:
    # Programs that write formulas without evaluating them leave no result, or a 0 and a request to recalculate.
    stand_ins = (None, 0) if _holds(content, "workbook.xml", rb'fullCalcOnLoad="(1|true)"') else (None,)
    rows, suspects = [], set()
    for i, cells in enumerate(sheet.iter_rows()):
        rows.append([_text(cell) for cell in cells])
        for j, cell in enumerate(cells):
            if cell is not EMPTY_CELL and cell.data_type == "n" and cell.value in stand_ins:
                suspects.add((i, j))
    if suspects and _holds(content, "worksheets/", rb"[<:]f[ >/]"):
        for i, cells in enumerate(_open(content, results=False)[sheet.title].iter_rows()):
            for j, cell in enumerate(cells):
                if cell.data_type == "f" and (i, j) in suspects:
                    rows[i][j] = DoubtfulText(str(getattr(cell.value, "text", cell.value)), _NOT_CALCULATED)
    filled = [(f"sheet {sheet.title!r}, row {i}", cells) for i, cells in enumerate(rows, 1) if is_filled(cells)]
    width = max((j for _, cells in filled for j, cell in enumerate(cells, 1) if cell), default=0)
    return [(place, cells[:width] + [""] * (width - len(cells))) for place, cells in filled]


def _holds(content: bytes, part: str, pattern: bytes) -> bool:
    """Search the workbook's raw XML for a pattern, to learn what openpyxl does not report or is slow to find."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if part in name)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, CellRichText):
        value = "".join(map(_run_text, value))
    if isinstance(value, str):
        return _ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), value)
    return "" if value is None else shown(value, cell.number_format)


def _run_text(run: Any) -> str:
    """Return the text of a rich-text run, with superscripts and subscripts as LaTeX, so that x² does not become x2."""
    if isinstance(run, str):
        return run
    return _VERTICAL_ALIGN_FORMATS.get(run.font.vertAlign, "{}").format(run.text)
