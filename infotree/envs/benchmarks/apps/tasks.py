"""Reading APPS problems and their tests, from rows or from folders."""

import json
import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from infotree.envs.graders.programs import Suite
from infotree.envs.tasks.sharing import watch_path
from infotree.envs.tasks.tables import Table, read_tables

_HUB_ID = "codeparrot/apps"
_FILES = {
    "question": "question.txt",
    "input_output": "input_output.json",
    "solutions": "solutions.json",
    "starter_code": "starter_code.py",
}


def read_problems(data: Any, split: str | None) -> list[Table]:
    """Read the problems that `data=` names, as rows with the hub's fields."""
    if data is None or (isinstance(data, str) and data == _HUB_ID):
        data, split = _download(split or "test"), None
    if isinstance(data, str | os.PathLike) and (folder := Path(data).expanduser()).is_dir():
        watch_path(folder)
        splits = sorted({path.parents[1].name for path in folder.glob("*/*/question.txt")})
        if splits:
            split = split or (splits[0] if len(splits) == 1 else "test")
            if split not in splits:
                raise ValueError(f"{folder} has no split {split!r}. Pass split= with one of: {', '.join(splits)}.")
            folder, split = folder / split, None
        if split is None and (problems := sorted(path.parent for path in folder.glob("*/question.txt"))):
            return [Table(str(folder), [(path.name, _folder_row(path)) for path in problems])]
    return read_tables(data, split, None, "test")


def parse_json(cell: Any, name: str) -> Any:
    """Parse a field that the hub stores as a JSON string. An empty string gives None."""
    if not isinstance(cell, str):
        return cell
    try:
        return json.loads(cell, parse_int=_any_integer) if cell.strip() else None
    except ValueError as error:
        raise ValueError(f"{name} is not valid JSON: {error}") from None


def make_suite(input_output: Any, starter_code: str) -> Suite:
    tests = parse_json(input_output, "input_output") or {}
    if not isinstance(tests, dict):
        raise ValueError("input_output must be a JSON object.")
    inputs, expected, function = tests.get("inputs") or [], tests.get("outputs") or [], tests.get("fn_name") or None
    if not (isinstance(inputs, list) and isinstance(expected, list) and len(inputs) == len(expected)):
        return Suite([], [], function)  # the inputs and outputs cannot be paired
    if function is None:
        return Suite([_text(item) for item in inputs], [_text(item) for item in expected])
    # Codewars wraps each expected value in a list. LeetCode, whose starter code has `class Solution`, does not.
    wrapped = "class Solution" not in starter_code and all(isinstance(e, list) and len(e) == 1 for e in expected)
    return Suite([_arguments(item) for item in inputs], expected, str(function), wrapped)


def _download(split: str) -> str:
    from huggingface_hub import hf_hub_download

    if split not in ("train", "test"):
        raise ValueError(f'split must be "train" or "test", not {split!r}.')
    try:  # the repository's loading script is refused by `datasets`
        return hf_hub_download(_HUB_ID, f"{split}.jsonl", repo_type="dataset")
    except OSError as error:
        raise FileNotFoundError(f"The hub did not give {_HUB_ID}. Pass a copy as data=. The cause: {error}") from error


def _folder_row(folder: Path) -> dict[str, Any]:
    def read(name: str) -> str:
        try:
            return (folder / name).read_text(encoding="utf-8-sig") if (folder / name).is_file() else ""
        except UnicodeDecodeError:
            raise ValueError(f"{folder / name} is not UTF-8 text. Save it as UTF-8.") from None

    metadata = parse_json(read("metadata.json"), str(folder / "metadata.json")) or {}
    problem_id = int(folder.name) if folder.name.isdecimal() else folder.name  # as on the hub, without leading zeros
    return metadata | {"problem_id": problem_id} | {field: read(name) for field, name in _FILES.items()}


def _any_integer(digits: str) -> int:
    return int(digits) if len(digits) < 4000 else int(Decimal(digits))  # `int` refuses over 4,300 digits


def _text(item: Any) -> str:
    if isinstance(item, list):
        return "\n".join(map(_text, item))
    return str(Decimal(item)) if type(item) is int else str(item)


def _arguments(item: Any) -> list[Any]:
    """Return a test's arguments. As APPS does, restore the first argument's integer keys, which JSON made strings."""
    arguments = item if isinstance(item, list) else [item]
    first = arguments[0] if arguments else None
    if isinstance(first, dict) and all(re.fullmatch(r"-?[0-9]{1,100}", key) for key in first):
        return [{int(key): value for key, value in first.items()}, *arguments[1:]]
    return arguments
