"""The folder of an evaluation. An episode is on disk as soon as it ends, so a killed run loses none."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from infotree.search.records import as_line, load_trees
from infotree.search.tree import Tree

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1


class EpisodeLog:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __iter__(self) -> Iterator[Tree]:
        return load_trees(self._file.name)

    def add(self, episode: Tree) -> None:
        self._file.write(as_line(episode).encode())
        self._file.flush()
        os.fsync(self._file.fileno())


@contextmanager
def open_log(folder: Path, settings: dict[str, Any]) -> Iterator[EpisodeLog]:
    """Take the folder for this run alone. Episodes that are there must have been played with the same settings."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another evaluation is running in {folder}.") from None
    with lock, (folder / "episodes.jsonl").open("a+b") as file:
        _drop_torn_line(file)
        if file.seek(0, os.SEEK_END):
            _check_settings(folder, json.loads(json.dumps(settings)))
        else:
            write_json(folder / "settings.json", settings)
        yield EpisodeLog(file)


def write_json(path: Path, content: dict[str, Any]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(json.dumps({"format_version": FORMAT_VERSION} | content, indent=2) + "\n")
    partial.replace(path)


def _check_settings(folder: Path, settings: dict[str, Any]) -> None:
    saved = json.loads((folder / "settings.json").read_text())
    if (version := saved.pop("format_version", None)) != FORMAT_VERSION:
        raise ValueError(f"{folder} has format_version {version!r}, and this InfoTree reads {FORMAT_VERSION}.")
    for name in saved.keys() | settings.keys():
        if saved.get(name) != settings.get(name):
            raise ValueError(
                f"{folder} holds episodes with {name} {saved.get(name)!r}, not {settings.get(name)!r}. "
                "Resume with the same settings, or choose another folder."
            )


def _drop_torn_line(file: IO[bytes]) -> None:
    size = end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - (1 << 16), 0))
        if (found := file.read(end - start).rfind(b"\n")) >= 0:
            end = start + found + 1
            break
        end = start
    if end < size:
        logger.warning("%s ends in a half-written episode, which is played again.", file.name)
        file.truncate(end)
