"""Reading rows from whatever `data=` names. Text stays as it was typed, and no row is dropped."""

import codecs
import csv
import gzip
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

Rows = Iterable[tuple[str, Any]]  # each with its place, such as "line 7"

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FILE_NAME = re.compile(r"\.(jsonl?|ndjson|parquet|[ct]sv|gz|zst|zip|xlsx?|txt|arrow|ya?ml|pkl)$", re.IGNORECASE)
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Table:
    """The rows of one file or data set."""

    source: str
    rows: list[tuple[str, Mapping[str, Any]]]


class TypedFloat(float):
    """A JSON number that remembers its digits."""

    text: str

    def __new__(cls, text: Any) -> Self:
        number = super().__new__(cls, text)
        number.text = str(text)
        return number

    def __str__(self) -> str:
        return self.text


class RegionalText(str):
    """A cell of a CSV with semicolons, which spreadsheets write where the comma is the decimal mark."""


def read_tables(data: Any, split: str | None, config: str | None, usual_split: str) -> list[Table]:
    """Read a hub id, a file, a folder, a `datasets.Dataset` or a list of dicts.

    Args:
        split: The split of a hub data set or folder. Without it, the only one is read, or else `usual_split`.
        config: The configuration of a hub data set or folder.
    """
    datasets = sys.modules.get("datasets")  # slow to import, and whoever has one of its objects has done so
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if data != "" and path.is_dir():
            return _read_folder(path, split, config, usual_split)
        if not path.is_file():
            if not _is_hub_id(data):
                raise FileNotFoundError(f"There is no file or folder {str(data)!r}, nor is it a hub id (owner/name).")
            return _read_hub(str(data), split, config, usual_split)
    elif datasets and isinstance(data, datasets.DatasetDict) and config is None:
        return read_tables(data[_pick_split("data", data, split, usual_split)], None, None, usual_split)
    if split is not None or config is not None:
        raise ValueError("split= and config= apply to a hub id or a folder, not to one file or a list of rows.")
    if isinstance(data, str | os.PathLike):
        return [_read_file(path)]
    if datasets and isinstance(data, datasets.Dataset):
        return [_table("data", _arrow_rows(data.with_format("arrow")[:]))]
    if isinstance(data, Sequence):
        return [_table("data", _numbered(data))]
    raise TypeError(f"data= takes a hub id, a file, a folder, a Dataset or a list of dicts, not {type(data).__name__}.")


def _is_hub_id(data: Any) -> bool:
    if not isinstance(data, str) or not _HUB_ID.fullmatch(data) or _FILE_NAME.search(data):
        return False
    return not Path(data).parent.is_dir()


def _pick_split(source: str, splits: Iterable[Any], split: str | None, usual_split: str) -> str:
    names = [str(name) for name in splits]
    chosen = split or (names[0] if len(names) == 1 else usual_split)
    if chosen not in names:
        raise ValueError(f"{source} has no split {chosen!r}. Pass split= with one of: {', '.join(names)}.")
    return chosen


def _read_hub(name: str, split: str | None, config: str | None, usual_split: str) -> list[Table]:
    import datasets

    try:
        loaded = datasets.load_dataset(name, config, split=split)
    except OSError as error:
        raise FileNotFoundError(f"{name!r} is no file or folder here, and the hub did not give it: {error}") from error
    if split is None:
        loaded = loaded[_pick_split(name, loaded, None, usual_split)]
    return [_table(name, _arrow_rows(loaded.with_format("arrow")[:]))]


def _read_folder(folder: Path, split: str | None, config: str | None, usual_split: str) -> list[Table]:
    import datasets

    if (folder / "state.json").is_file() or (folder / "dataset_dict.json").is_file():
        return read_tables(datasets.load_from_disk(str(folder)), split, config, usual_split)
    # `datasets` knows which files make a split. They are read here, because it would turn 007 into 7.
    files = datasets.load_dataset_builder(str(folder.resolve()), config).config.data_files
    split = _pick_split(str(folder), files, split, usual_split)
    card = folder / "README.md"
    if not (card.is_file() and b"data_files" in card.read_bytes()):
        _refuse_mixed_formats(folder, split, files[split])
    return [_read_file(Path(name)) for name in files[split]]


def _refuse_mixed_formats(folder: Path, split: str, chosen: Sequence[str]) -> None:
    """Unless a card lists the files, `datasets` keeps those of the commonest format and says nothing of the rest."""
    from datasets.data_files import DataFilesList, get_data_patterns

    base = str(folder.resolve())
    for name in DataFilesList.from_patterns(get_data_patterns(base).get(split, []), base):
        if name not in chosen and _suffix(Path(name)) in _READERS:
            raise ValueError(f"{name} has another format than the rest of its split. Convert it, or name one file.")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_file(path: Path) -> Table:
    name, suffix = path.name.lower(), _suffix(path)
    if suffix not in _READERS:
        raise ValueError(f"{path}: cannot read this kind of file. Save it as one of: {', '.join(_READERS)}.")
    content = path.read_bytes()
    try:
        return _table(str(path), _READERS[suffix](gzip.decompress(content) if name.endswith(".gz") else content))
    except (OSError, EOFError) as error:
        raise ValueError(f"{path}: {error}") from error


def _table(source: str, rows: Rows) -> Table:
    try:
        table = Table(source, list(rows))
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if not table.rows:
        raise ValueError(f"{source}: there are no rows.")
    for place, row in table.rows:
        if not isinstance(row, Mapping):
            raise ValueError(f"{source}: {place}: a row must be an object with named fields, not {row!r:.60}.")
    return table


def _numbered(rows: Iterable[Any]) -> Rows:
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def _arrow_rows(table: Any) -> Rows:
    import pyarrow

    for i, column in enumerate(table.schema):
        if column.type == pyarrow.float32():  # widened directly, 0.1 would become 0.10000000149
            table = table.set_column(i, column.name, table[i].cast(pyarrow.string()).cast(pyarrow.float64()))
    return _numbered(table.to_pylist())


def _parquet_rows(content: bytes) -> Rows:
    import pyarrow.parquet

    yield from _arrow_rows(pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read())


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line}: the text is not valid {encoding.upper()}. Save the file as UTF-8.") from None
    if "\0" in text[:100]:
        raise ValueError("line 1: this is not UTF-8 text. Save the file as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _json_rows(content: bytes) -> Rows:
    """JSON Lines or one array, whatever the file is called: the hub's `.json` files are often lines."""
    text = _decode(content)
    decoder = json.JSONDecoder(parse_float=TypedFloat, object_pairs_hook=_without_repeats)
    position, line, values = 0, 1, []
    while start := re.compile(r"[^\s\ufeff]").search(text, position):
        line += text.count("\n", position, start.start())
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno}: not valid JSON: {error.msg} (column {error.colno}).") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"line {line}: {error}") from None
        values.append((f"line {line}", value))
        line += text.count("\n", start.start(), position)
    yield from _numbered(values[0][1]) if len(values) == 1 and isinstance(values[0][1], list) else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"the name {max(names, key=names.count)!r} is used twice.")
    return row


def _csv_rows(content: bytes) -> Iterator[tuple[str, Any]]:
    text = _decode(content)
    # Judged by the header alone, since maths is full of commas.
    first_line = re.match(r"[^\r\n]*", text.lstrip("\r\n"))
    delimiter = max("\t,;|", key=(first_line[0] if first_line else "").count)
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=True)
    kind = RegionalText if delimiter == ";" else str
    header: list[str] = []
    line = 1
    try:
        for cells in reader:
            if not any(cell.strip() for cell in cells):
                pass
            elif not header:
                header = [cell.strip() or f"column {number}" for number, cell in enumerate(cells, 1)]
                _without_repeats([(name, None) for name in header])
            elif [cell.strip("\ufeff ") for cell in cells] == header:
                pass  # where two files were joined
            elif len(cells) != len(header):
                raise ValueError(f"{len(cells)} cells, but the header has {len(header)}. Quote any {delimiter!r}.")
            else:
                yield f"line {line}", dict(zip(header, map(kind, cells), strict=True))
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise ValueError(f"line {line}: {error}") from None


_READERS: dict[str, Callable[[bytes], Rows]] = {
    ".jsonl": _json_rows,
    ".ndjson": _json_rows,
    ".json": _json_rows,
    ".parquet": _parquet_rows,
    ".csv": _csv_rows,
    ".tsv": _csv_rows,
}
