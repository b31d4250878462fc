"""The file of results: one run or other measurement on each line."""

import json
from pathlib import Path
from typing import Any

Result = dict[str, Any]


def read(path: Path) -> list[Result]:
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}\n")]


def append(path: Path, result: Result) -> None:
    """A line that a killed run left half written is dropped."""
    partial = path.with_suffix(".partial")
    partial.write_text("".join(json.dumps(each, separators=(",", ":")) + "\n" for each in [*read(path), result]))
    partial.replace(path)
