"""The output folder of an evaluation. Each episode is saved as soon as it ends, so a killed run loses none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from infotree import storage
from infotree.evaluation.fingerprints import differences, result_affecting
from infotree.search.records.tree_files import as_line, load_trees
from infotree.search.tree import Tree

FORMAT_VERSION = 1


class EpisodeLog:
    """The saved episodes. `has_same_weights` is whether they are known to come from the present weights."""

    def __init__(self, path: Path, has_same_weights: bool) -> None:
        self._path, self.has_same_weights = path, has_same_weights

    def __iter__(self) -> Iterator[Tree]:
        return load_trees(self._path)

    def add(self, episode: Tree) -> None:
        storage.append_line(self._path, as_line(episode, self._path))


@contextmanager
def open_log(
    folder: Path, settings: dict[str, Any], fingerprints: dict[str, dict[str, Any]], recipe: dict[str, Any] | None
) -> Iterator[EpisodeLog]:
    """Lock the folder and yield its episode log. Episodes already saved there must have been played the same way."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"Another evaluation is running in {folder}.") from None
    with lock:
        storage.drop_torn_line(path := folder / "episodes.jsonl")
        known: dict[str, dict[str, Any]] = {}
        if path.stat().st_size:
            saved = json.loads((folder / "settings.json").read_text())
            storage.check_version(folder, saved.pop("format_version", None), FORMAT_VERSION)
            known, saved_recipe = saved.pop("fingerprints", {}), saved.pop("recipe", None)
            _check_settings(folder, saved, json.loads(json.dumps(settings)))
            _check_fingerprints(folder, known, fingerprints)
            recipe = recipe or saved_recipe
        # What only one of the runs could tell is kept, for the next to compare.
        merged = {part: known.get(part, {}) | fingerprints.get(part, {}) for part in known | fingerprints}
        write_json(folder / "settings.json", settings | {"fingerprints": merged, "recipe": recipe})
        yield EpisodeLog(path, all("weights" in each.get("model", {}) for each in (known, fingerprints)))


def write_json(path: Path, content: dict[str, Any]) -> None:
    storage.write_json(path, {"format_version": FORMAT_VERSION} | content)


def _check_settings(folder: Path, saved: dict[str, Any], settings: dict[str, Any]) -> None:
    # A folder written before tasks had pictures has no picture checksum, and needs `text_only` to get the same tasks.
    saved.setdefault("picture_checksum", settings.get("picture_checksum"))
    for each in (saved, settings):
        for key in ("env_kwargs", "request_kwargs"):
            if isinstance(options := each.get(key), dict):
                each[key] = {name: v for name, v in result_affecting(options).items() if name != "text_only"} or None
    for name in saved | settings:
        if saved.get(name) != settings.get(name):
            raise ValueError(
                f"{folder} holds episodes with {name} {saved.get(name)!r}, not {settings.get(name)!r}. "
                "Resume with the same settings, or choose another folder."
            )


def _check_fingerprints(folder: Path, saved: dict[str, Any], present: dict[str, Any]) -> None:
    changes = [f"the {part}'s {each}" for part in present for each in differences(saved.get(part, {}), present[part])]
    if changes:
        raise ValueError(
            f"{folder} holds episodes that cannot be reused: {'; '.join(changes)}. Choose another folder. If that "
            f'cannot change a result, remove the entry from "fingerprints" in {folder / "settings.json"}.'
        )
