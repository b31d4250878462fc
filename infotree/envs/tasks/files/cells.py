"""Shared code of the file readers: rows, column names, and cell types that carry extra information."""

import re
from collections.abc import Iterable
from typing import Any, Self

Rows = Iterable[tuple[str, Any]]  # each row with its location, such as "line 7"

# In order of preference. A dot leads into a nested object.
USUAL_NAMES = {
    "prompt": ("problem", "question", "prompt"),
    "answer": ("answer", "final_answer", "reward_model.ground_truth", "ground_truth", "solution"),
    "id": ("id", "task_id", "unique_id", "problem_idx"),
}
_KNOWN_NAMES = {name for names in USUAL_NAMES.values() for name in names} | {"title", "text", "contents", "url"}


class TypedFloat(float):
    """A JSON number that keeps its original text."""

    text: str

    def __new__(cls, text: Any) -> Self:
        number = super().__new__(cls, text)
        number.text = str(text)
        return number

    def __str__(self) -> str:
        return self.text


class RegionalText(str):
    """A cell of a semicolon-separated file, which spreadsheets write in locales with a decimal comma."""


class DoubtfulText(str):
    """A cell that may differ from what was typed. `doubt` says why. It is an error only as a prompt or an answer."""

    doubt: str

    def __new__(cls, text: str, doubt: str = "") -> Self:
        cell = super().__new__(cls, text)
        cell.doubt = doubt
        return cell


def plain_name(name: Any) -> str:
    """Normalize a column's name for comparison: `Final Answer` becomes `final_answer`."""
    return re.sub(r"[\s-]+", "_", str(name).replace("\ufeff", "").strip().lower())


def count_known(names: Iterable[Any]) -> int:
    """Count the names that are usual column names in a file of tasks or documents."""
    return len(_KNOWN_NAMES.intersection(map(plain_name, names)))


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"the name {max(names, key=names.count)!r} is used twice.")
    return row
