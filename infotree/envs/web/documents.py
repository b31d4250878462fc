"""Reading whatever `corpus=` names into documents. None is dropped."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from infotree.envs.tasks.files.cells import without_repeats
from infotree.envs.tasks.files.text import decode
from infotree.envs.tasks.tables import read_tables, split_path
from infotree.envs.web import converters
from infotree.envs.web.errors import UnreadableError

_TEXT = ("text", "contents", "content", "paragraph_text", "passage", "body", "sentences")
_PLAIN = (".txt", ".md", ".rst")
_TABLES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".parquet", ".xlsx")


class Document(NamedTuple):
    title: str
    text: str
    url: str = ""


def files_of(path: Path) -> list[Path]:
    """Return the path itself if it is a file, or else the folder's files at any depth, except hidden files."""
    if not path.is_dir():
        return [path]
    files = (file for file in sorted(path.rglob("*")) if file.is_file())
    return [file for file in files if not any(part.startswith(".") for part in file.relative_to(path).parts)]


def read_documents(source: Any) -> Iterator[Document]:
    """Read a `Path`, a mapping from titles to texts, or a sequence of texts or rows."""
    if isinstance(source, Path):
        path, options = split_path(source)
        for file in files_of(path):
            yield from _from_file(file, options)
    else:
        yield from _from_value("corpus", source)


def _from_file(path: Path, options: dict[str, str]) -> Iterator[Document]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    encoding = options.get("encoding")
    if suffix not in _TABLES:
        try:
            data = path.read_bytes()
            text = decode(data, str(path), encoding) if suffix in _PLAIN else converters.convert(data, path.name)
            yield Document(path.stem, text)
        except (UnreadableError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None
    elif suffix == ".json" and (value := _json_without_rows(path, encoding)) is not None:
        yield from _from_value(str(path), value)
    else:
        for table in read_tables(str(path) + "".join(f"#{n}={v}" for n, v in options.items()), None, None, "train"):
            for place, row in table.rows:
                yield _document(f"{table.source}: {place}", row)


def _json_without_rows(path: Path, encoding: str | None) -> Any:
    """Return a JSON file's content if it maps titles to texts or lists texts, or else None.

    `read_tables` reads all other JSON files, and explains what is wrong with a broken file.
    """
    with suppress(ValueError):
        value = json.loads(decode(path.read_bytes(), str(path), encoding), object_pairs_hook=without_repeats)
        if isinstance(value, dict):
            is_one_row = len(value) < 20 and any(name in value for name in _TEXT)
            return None if is_one_row else value
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return value
    return None


def _from_value(source: str, value: Any) -> Iterator[Document]:
    if isinstance(value, Mapping):
        return (_document(f"{source}: {title!r:.80}", item, str(title)) for title, item in value.items())
    return (_document(f"{source}: row {number}", item) for number, item in enumerate(value, 1))


def _document(place: str, item: Any, title: str = "") -> Document:
    if not isinstance(item, Mapping):
        return Document(title, _text(place, item))
    row = {str(name).strip().lower(): value for name, value in item.items() if value is not None}
    names = [name for name in _TEXT if name in row]
    if not names:
        found = ", ".join(map(str, item))
        raise ValueError(f"{place}: there is no text. Name its field one of {', '.join(_TEXT)}. Found: {found:.200}.")
    return Document(str(row.get("title", title)).strip(), _text(place, row[names[0]]), str(row.get("url", "")).strip())


def _text(place: str, value: Any) -> str:
    if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
        return " ".join(part.strip() for part in value)
    if isinstance(value, str | int | float):
        return str(value).strip()
    raise ValueError(f"{place}: a text must be a string or a list of sentences, not {value!r:.80}.")
