"""The output folder of an evaluation. Each episode is saved as soon as it ends, so a killed run loses none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from infotree import storage
from infotree.search.records.tree_files import as_line, load_trees
from infotree.search.tree import Tree

FORMAT_VERSION = 1


class EpisodeLog:
    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[Tree]:
        return load_trees(self._path)

    def add(self, episode: Tree) -> None:
        storage.append_line(self._path, as_line(episode, self._path))


@contextmanager
def open_log(folder: Path, settings: dict[str, Any]) -> Iterator[EpisodeLog]:
    """Lock the folder and yield its episode log. Episodes already saved there must have the same settings."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another evaluation is running in {folder}.") from None
    with lock:
        storage.drop_torn_line(path := folder / "episodes.jsonl")
        if path.stat().st_size:
            _check_settings(folder, json.loads(json.dumps(settings)))
        else:
            write_json(folder / "settings.json", settings)
        yield EpisodeLog(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    storage.write_json(path, {"format_version": FORMAT_VERSION} | content)


def _check_settings(folder: Path, settings: dict[str, Any]) -> None:
    saved = json.loads((folder / "settings.json").read_text())
    storage.check_version(folder, saved.pop("format_version", None), FORMAT_VERSION)
    # A folder written before tasks had pictures has no picture checksum, and needs `text_only` to get the same tasks.
    saved.setdefault("picture_checksum", settings.get("picture_checksum"))
    for each in (saved, settings):
        if isinstance(options := each.get("env_kwargs"), dict):
            each["env_kwargs"] = {name: value for name, value in options.items() if name != "text_only"} or None
    for name in saved.keys() | settings.keys():
        if saved.get(name) != settings.get(name):
            raise ValueError(
                f"{folder} holds episodes with {name} {saved.get(name)!r}, not {settings.get(name)!r}. "
                "Resume with the same settings, or choose another folder."
            )
