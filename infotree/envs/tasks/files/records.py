"""JSON, JSON Lines and Parquet, whose rows name their own fields."""

import json
import re
from collections.abc import Iterable
from typing import Any

from infotree.envs.tasks.files.cells import Rows, TypedFloat, count_known, without_repeats

_VALUE_START = re.compile(r"[^\s\ufeff]")


def numbered(rows: Iterable[Any]) -> Rows:
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def arrow_rows(table: Any) -> Rows:
    import pyarrow

    for i, column in enumerate(table.schema):
        if column.type == pyarrow.float32():  # a direct cast would turn 0.1 into 0.10000000149
            table = table.set_column(i, column.name, table[i].cast(pyarrow.string()).cast(pyarrow.float64()))
    return numbered(table.to_pylist())


def parquet_rows(content: bytes) -> Rows:
    import pyarrow.parquet

    return arrow_rows(pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read())


def json_rows(text: str) -> Rows:
    """Read JSON Lines or one JSON array, whatever the file's suffix: the hub's `.json` files are often JSON Lines."""
    decoder = json.JSONDecoder(parse_float=TypedFloat, object_pairs_hook=without_repeats)
    position, line, values = 0, 1, []
    while start := _VALUE_START.search(text, position):
        line += text.count("\n", position, start.start())
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno}: not valid JSON: {error.msg} (column {error.colno}).") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"line {line}: {error}") from None
        values.append((f"line {line}", value))
        line += text.count("\n", start.start(), position)
    if len(values) == 1 and isinstance(array := _unwrapped(values[0][1]), list):
        return numbered(array)
    return values


def _unwrapped(value: Any) -> Any:
    """Return the only array of rows in an export such as {"version": 1, "data": [...]}, or else the value itself."""
    if not isinstance(value, dict) or count_known(value.keys() - {"id", "title", "url"}):
        return value
    arrays = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
    return arrays[0] if len(arrays) == 1 and count_known(arrays[0][0]) > 1 else value
