"""The file of results: one run or other measurement on each line."""

import json
from pathlib import Path
from typing import Any

from infotree import storage

Result = dict[str, Any]


def read(path: Path) -> list[Result]:
    return [json.loads(text) for _, text in storage.json_lines(path)] if path.exists() else []


def append(path: Path, result: Result) -> None:
    storage.append_line(path, json.dumps(result, separators=(",", ":")).encode() + b"\n")
