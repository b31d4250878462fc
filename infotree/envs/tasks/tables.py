"""Reading rows from whatever `data=` names. Text stays as it was typed, and no row is dropped."""

import gzip
import itertools
import os
import re
import sys
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infotree.envs.tasks.files.cells import Rows
from infotree.envs.tasks.files.delimited import delimited_rows
from infotree.envs.tasks.files.records import arrow_rows, json_rows, numbered, parquet_rows
from infotree.envs.tasks.files.text import decode
from infotree.envs.tasks.sharing import watch, watch_path, watch_rows

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FILE_NAME = re.compile(r"\.(jsonl?|ndjson|parquet|[ct]sv|gz|zst|zip|xls[xm]?|txt|arrow|ya?ml|pkl)$", re.IGNORECASE)
_WITH_OPTION = re.compile(r"(.+)#(encoding|sheet)=(.+)")
_SUFFIXES = (".jsonl", ".ndjson", ".json", ".parquet", ".csv", ".tsv", ".xlsx", ".xlsm")


@dataclass(frozen=True)
class Table:
    """The rows of one file or data set."""

    source: str
    rows: list[tuple[str, Mapping[str, Any]]]


def read_tables(data: Any, split: str | None, config: str | None, usual_split: str) -> list[Table]:
    """Read a hub id, a file, a folder, a `datasets.Dataset` or a list of dicts.

    A path may end in `#encoding=NAME` or `#sheet=NAME`.

    Args:
        split: The split of a hub data set or folder. Without it, the only one is read, or else `usual_split`.
        config: The configuration of a hub data set or folder.
    """
    datasets = sys.modules.get("datasets")  # slow to import, and already imported if `data` is one of its objects
    if isinstance(data, str | os.PathLike):
        path, options = split_path(data)
        if data != "" and path.is_dir():
            watch_path(path)
            return _read_folder(path, split, config, usual_split, options)
        if not path.is_file():
            if not _is_hub_id(data):
                raise FileNotFoundError(f"There is no file or folder {str(data)!r}, nor is it a hub id (owner/name).")
            return _read_hub(str(data), split, config, usual_split)
    elif datasets and isinstance(data, datasets.DatasetDict) and config is None:
        watch(lambda: {name: part._fingerprint for name, part in data.items()})
        return read_tables(data[_pick_split("data", data, split, usual_split)], None, None, usual_split)
    if split is not None or config is not None:
        raise ValueError("split= and config= apply to a hub id or a folder, not to one file or a list of rows.")
    if isinstance(data, str | os.PathLike):
        watch_path(path)
        return [_read_file(path, **options)]
    if datasets and isinstance(data, datasets.Dataset):
        watch(lambda: data._fingerprint)
        return [_table("data", arrow_rows(data.with_format("arrow")[:]))]
    if isinstance(data, Sequence):
        watch_rows(data)
        return [_table("data", numbered(data))]
    raise TypeError(f"data= takes a hub id, a file, a folder, a Dataset or a list of dicts, not {type(data).__name__}.")


def split_path(name: str | os.PathLike[str]) -> tuple[Path, dict[str, str]]:
    """Split a name into its path and its `#encoding=` or `#sheet=` option, if it has one."""
    path = Path(name).expanduser()
    if (match := _WITH_OPTION.fullmatch(str(path))) and not path.exists():
        return Path(match[1]), {match[2]: match[3]}
    return path, {}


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

    def load() -> Any:
        try:
            loaded = datasets.load_dataset(name, config, split=split)
        except OSError as error:
            message = f"{name!r} is no file or folder here, and the hub did not give it: {error}"
            raise FileNotFoundError(message) from error
        return loaded[_pick_split(name, loaded, None, usual_split)] if split is None else loaded

    dataset = load()
    watch(lambda: load()._fingerprint, dataset._fingerprint)
    return [_table(name, arrow_rows(dataset.with_format("arrow")[:]))]


def _read_folder(
    folder: Path, split: str | None, config: str | None, usual_split: str, options: Mapping[str, str]
) -> list[Table]:
    import datasets

    if (folder / "state.json").is_file() or (folder / "dataset_dict.json").is_file():
        return read_tables(datasets.load_from_disk(str(folder)), split, config, usual_split)
    if config is None and (books := _workbooks(folder, split, usual_split)):
        return [_read_file(path, **options) for path in books]
    # `datasets` finds a split's files, but they are read here, because it would turn 007 into 7.
    files = datasets.load_dataset_builder(str(folder.resolve()), config).config.data_files
    split = _pick_split(str(folder), files, split, usual_split)
    card = folder / "README.md"
    if not (card.is_file() and b"data_files" in card.read_bytes()):
        _refuse_mixed_formats(folder, split, files[split])
    return [_read_file(Path(name), **options) for name in files[split]]


def _workbooks(folder: Path, split: str | None, usual_split: str) -> list[Path]:
    """Return a split's files if the folder's data files are all workbooks, which `datasets` does not recognize."""
    from datasets.data_files import DataFilesList, get_data_patterns

    found = (path for path in folder.rglob("*") if _suffix(path) in _SUFFIXES)
    if (first := next(found, None)) is None or not all(map(_is_workbook, itertools.chain([first], found))):
        return []
    base = str(folder.resolve())
    patterns = get_data_patterns(base)
    names = DataFilesList.from_patterns(patterns[_pick_split(str(folder), patterns, split, usual_split)], base)
    # Excel keeps a lock file called ~$name beside an open workbook.
    return [path for path in map(Path, names) if _is_workbook(path) and not path.name.startswith("~$")]


def _is_workbook(path: Path) -> bool:
    return _suffix(path) in (".xlsx", ".xlsm")


def _refuse_mixed_formats(folder: Path, split: str, chosen: Sequence[str]) -> None:
    """Raise if a split mixes file formats: unless a card lists the files, `datasets` silently keeps the commonest."""
    from datasets.data_files import DataFilesList, get_data_patterns

    base = str(folder.resolve())
    for name in DataFilesList.from_patterns(get_data_patterns(base).get(split, []), base):
        if name not in chosen and _suffix(Path(name)) in _SUFFIXES:
            raise ValueError(f"{name} has another format than the rest of its split. Convert it, or name one file.")


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_file(path: Path, encoding: str | None = None, sheet: str | None = None) -> Table:
    try:
        return _table(str(path), _file_rows(path, encoding, sheet))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path}: {error}") from error


def _file_rows(path: Path, encoding: str | None, sheet: str | None) -> Rows:
    suffix = _suffix(path)
    if suffix not in (*_SUFFIXES, ".txt"):  # Excel calls its TSV files .txt
        raise ValueError(f"cannot read this kind of file. Save it as one of: {', '.join(_SUFFIXES)}.")
    if sheet is not None and not _is_workbook(path):
        raise ValueError("only a workbook has sheets. Leave #sheet= out.")
    content = path.read_bytes()
    if path.name.lower().endswith(".gz"):
        content = gzip.decompress(content)
    if _is_workbook(path):
        from infotree.envs.tasks.files.workbook import workbook_rows  # openpyxl is slow to import

        yield from workbook_rows(content, str(path), sheet)
    elif suffix == ".parquet":
        yield from parquet_rows(content)
    elif "json" in suffix:
        yield from json_rows(decode(content, str(path), encoding))
    else:
        text = decode(content, str(path), encoding)
        if suffix == ".txt" and "\t" not in text[:10_000]:
            raise ValueError("cannot read this kind of file: a .txt file must be a table with tabs between its cells.")
        yield from delimited_rows(text, str(path))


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
