"""Turning rows into tasks: finding the prompt, answer and id columns, and validating their cells."""

import ast
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Number
from typing import Any

from infotree.envs.task_env import Task
from infotree.envs.tasks.files.cells import USUAL_NAMES, DoubtfulText, RegionalText, plain_name
from infotree.envs.tasks.tables import Table

_MAPPING = (dict, Mapping)  # `isinstance` is much faster for dict
# The markers of a missing value in databases and spreadsheets. As a gold answer, they would make every reply wrong.
_NO_VALUE = re.compile(r"#?[Nn]/[Aa]|NA|<NA>|[Nn]a[Nn]|null|NULL|\\N|#[A-Z/0]+[!?]|[-?]+")
_UNSEEN = re.compile(r"[\0\u200b\u2060\ufeff]|\x1b\[[\d;]*m")
_REGIONAL_NUMBER = re.compile(r"-?\d+(?:[.\s]\d{3})*,\d+(?:[eE][-+]?\d+|\s?%)?|-?[1-9]\d{0,2}(?:\.\d{3})+")
_MONTH = "(?:Jan|Feb|Mar|Mrz|Apr|Ma[yi]|Jun|Jul|Aug|Sep|O[ck]t|Nov|De[cz])"
_SPREADSHEET_DATE = re.compile(rf"\d\d?(?:-|\. ?){_MONTH}|{_MONTH}-\d\d", re.IGNORECASE)
_SPREADSHEET_ROUNDED = re.compile(r"-?\d[.,]\d+E\+\d\d")
_SAVED_LIST = re.compile(r"""\[\s*(["'].*["']\s*)?\]""", re.DOTALL)
# An escape that JSON and Python write, or else a backslash that was never escaped, as in ["\frac12"].
_BACKSLASH = re.compile(
    r"""(\\(?:[\\"'/]|u[\da-fA-F]{4}|x[\da-f]{2}|[rt](?![a-z])"""
    r"|n(?!(?:e|[lg]?eq|eg|u|i|ot|otin|abla|mid|parallel|su[bp]seteq|exists)(?![a-zA-Z]))))|\\"
)
_UNESCAPED_MATRIX = re.compile(r"(?<!\\)\\begin\{")  # in which two backslashes end a row, and are no escape
_TOTAL = re.compile(
    r"\s*(?:(?:grand |sub-?)?total[es]?|sum|summe|gesamt|somme|totaal|average|count|итого|合计|合計)"
    r"(?: rows)?[\s:]*(?:(?<=:|\s)\(?\d+(?: \w+)?\)?)?\s*",
    re.IGNORECASE,
)


def make_tasks(
    tables: Iterable[Table], named: Mapping[str, str | None], make: Callable[[str, str, Any, dict[str, Any]], Task]
) -> list[Task]:
    """Make one task of each row, or raise a `ValueError` with the file, the row and the cause.

    Args:
        named: The columns that the user chose for "prompt", "answer" and "id".
        make: Builds a task from its id, its prompt's text, its answer cell and the other cells.
    """
    tasks: list[Task] = []
    taken: set[str] = set()
    for table in tables:
        columns = {role: _find_column(table, role, named.get(role)) for role in USUAL_NAMES}
        used = {column[0] for column in columns.values() if column and len(column) == 1}
        for place, row in table.rows:
            cells = {role: _cell(row, column) for role, column in columns.items()}
            try:
                _refuse_total(cells["prompt"], next(iter(row.values()), None))
                for role in ("prompt", "answer"):
                    if _is_empty(cells[role]):
                        raise ValueError(f"{'.'.join(columns[role])!r} is empty.")
                    _refuse_doubtful(role, cells[role])
                task_id = _new_id(cells["id"], taken)
                rest = {name: value for name, value in row.items() if name not in used}
                tasks.append(make(task_id, _prompt_text(cells["prompt"]), cells["answer"], rest))
            except ValueError as error:
                raise ValueError(f"{table.source}: {place}: {error}") from None
    return tasks


def task_ids(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return an id for each row: its cell in the column of ids, or else its number."""
    column, taken = _find_column(Table("", [("", row) for row in rows]), "id", None), set[str]()
    return [_new_id(_cell(row, column), taken) for row in rows]


def _new_id(cell: Any, taken: set[str]) -> str:
    task_id = str(len(taken) if _is_empty(cell) else cell).strip()
    while task_id in taken:  # concatenated files often repeat ids
        task_id += f"#{len(taken)}"
    taken.add(task_id)
    return task_id


def answer_text(cell: Any) -> str:
    """Return the text of an answer cell, or raise a `ValueError` if it is missing or a spreadsheet has damaged it."""
    if isinstance(cell, list | tuple) and len(cell) == 1:
        cell = cell[0]
    if _is_empty(cell) or not isinstance(cell, str | Number):
        raise ValueError(f"the answer must be one text or number, not {cell!r:.80}.")
    _refuse_doubtful("answer", cell)
    text = str(cell).strip()
    if not (text.isascii() and text.isprintable()):  # invisible characters must not make a right reply wrong
        text = _UNSEEN.sub("", unicodedata.normalize("NFC", text)).replace("\xa0", " ").strip()
    if isinstance(cell, float) and math.isinf(cell):
        raise ValueError(f"the answer {text} is not a finite number. Write it as text, such as \\infty.")
    if not text or _NO_VALUE.fullmatch(text):
        raise ValueError(f"the answer {text!r} marks a missing value. Fill it in, or remove the row.")
    if _SPREADSHEET_DATE.fullmatch(text):
        raise ValueError(f"the answer {text!r} looks like a fraction that a spreadsheet turned into a date.")
    if isinstance(cell, str) and _SPREADSHEET_ROUNDED.fullmatch(text):
        raise ValueError(f"the answer {text!r} looks like a long number that a spreadsheet rounded. Write it in full.")
    if isinstance(cell, RegionalText) and _REGIONAL_NUMBER.fullmatch(text):
        raise ValueError(
            f"the answer {text!r} is ambiguous, since a file with semicolons may have decimal commas. "
            "Save it with commas between the cells and points in the numbers."
        )
    # As text, the number 5e-1 would be read as 5e minus 1.
    return format(Decimal(text), "f") if isinstance(cell, float) and "e" in text.lower() else text


def saved_list(cell: Any) -> Any:
    """Return the list that a cell holds as text, such as `["343"]`, or else the cell. `[1, 2]` is not such a list."""
    if not (isinstance(cell, str) and _SAVED_LIST.fullmatch(cell.strip())):
        return cell
    text = cell.replace("\\\\", "\\" * 4) if _UNESCAPED_MATRIX.search(cell) else cell
    text = _BACKSLASH.sub(lambda match: match[1] or "\\\\", text.strip())
    try:
        return json.loads(text)
    except ValueError:
        pass
    try:
        # NumPy prints a list without commas, and Python would join its strings into one.
        if not re.search(r"""["']\s+["']""", text):
            return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        pass
    raise ValueError(f'the answers {cell!r:.80} cannot be read as a list. Write them as JSON, such as ["a", "b"].')


def _refuse_doubtful(role: str, cell: Any) -> None:
    if isinstance(cell, DoubtfulText):
        raise ValueError(f"the {role} {cell!r:.80} {cell.doubt}")


def _refuse_total(prompt: Any, first: Any) -> None:
    """Raise for a summary row such as "Total".

    Such a row has its label as the prompt, or in its first cell with an empty or numeric prompt.
    """
    for label in (prompt, first):
        if isinstance(label, str) and len(label) < 40 and _TOTAL.fullmatch(label):
            if label is prompt or _is_empty(prompt) or re.fullmatch(r"[\d.,\s]*", str(prompt)):
                raise ValueError(f"{label.strip()!r} looks like a summary of the table, not a task. Remove the row.")
            return


def _find_column(table: Table, role: str, chosen: str | None) -> tuple[str, ...]:
    """Return the path of keys to a column. It is chosen once per table, so empty cells have no fallback."""
    rows = [row for _, row in table.rows]
    keys = _keys(rows)
    for name in [chosen] if chosen else USUAL_NAMES[role]:
        if path := _path(rows, keys, name):
            return path
    if role == "id" and not chosen:
        return ()
    raise ValueError(
        f"{table.source}: there is no column {' or '.join(map(repr, [chosen] if chosen else USUAL_NAMES[role]))}. "
        f"Pass {role}_column= with one of: {', '.join(map(str, keys)):.300}."
    )


def _keys(rows: Sequence[Any]) -> list[Any]:
    return list({key: None for row in rows if isinstance(row, _MAPPING) for key in row})


def _path(rows: Sequence[Any], keys: Sequence[Any], name: str) -> tuple[str, ...]:
    if (key := _key(keys, name)) is not None:
        return (key,)
    outer, _, inner = name.partition(".")
    if inner and (key := _key(keys, outer)) is not None:
        nested = [_cell(row, (key,)) for row in rows]
        if rest := _path(nested, _keys(nested), inner):
            return (key, *rest)
    return ()


def _key(keys: Sequence[Any], name: str) -> Any:
    return name if name in keys else next((key for key in keys if plain_name(key) == plain_name(name)), None)


def _cell(row: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        row = row.get(key) if isinstance(row, _MAPPING) else None
    return row if path else None


def _is_empty(cell: Any) -> bool:
    return (
        cell is None or (isinstance(cell, str) and not cell.strip()) or (isinstance(cell, float) and math.isnan(cell))
    )


def _prompt_text(cell: Any) -> str:
    """Return a prompt cell as text. The system and user messages of a chat are joined."""
    if isinstance(cell, str):
        return cell.replace("\r\n", "\n").strip()
    if isinstance(cell, list) and cell and all(isinstance(message, Mapping) for message in cell):
        if any(message.get("role") not in ("system", "user") for message in cell):
            raise ValueError("the prompt may hold only system and user messages.")
        if all(isinstance(message.get("content"), str) for message in cell):
            return "\n\n".join(message["content"].strip() for message in cell)
    raise ValueError(f"the prompt must be text or a list of chat messages, not {cell!r:.80}.")
