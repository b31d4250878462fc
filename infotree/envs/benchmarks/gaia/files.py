"""Where GAIA's files are: the download, the table of a split, and the attachments beside it."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from infotree.envs.benchmarks.questions import gated_remedy

HUB_ID = "gaia-benchmark/GAIA"
_SPLITS = ("validation", "test")
_TABLES = ("metadata.parquet", "metadata.jsonl")  # the hub's present layout, and its older one
_LFS_POINTER = b"version https://git-lfs.github.com/spec/"


def download(split: str) -> Path:
    """Download one split's files, and return the repository's folder. `load_dataset` would omit the attachments."""
    from huggingface_hub import errors, snapshot_download

    if split not in _SPLITS:
        raise ValueError(f"GAIA has no split {split!r}. Pass split= with one of: {', '.join(_SPLITS)}.")
    try:
        return Path(snapshot_download(HUB_ID, repo_type="dataset", allow_patterns=f"2023/{split}/*"))
    except OSError as error:
        if isinstance(error, errors.HfHubHTTPError) and error.response.status_code in (401, 403):
            raise PermissionError(gated_remedy(HUB_ID)) from error
        raise FileNotFoundError(f"GAIA could not be downloaded: {error}\n{gated_remedy(HUB_ID)}") from error


def find_table(folder: Path, split: str | None, usual_split: str) -> Path | None:
    """Find the task table in a copy of the repository, its 2023 folder or one split. Return None for other folders."""
    own = _table_in(folder)
    if own and split in (None, folder.resolve().name):
        return own
    if own:
        raise ValueError(f"{folder} holds one split. Leave split= out, or name the folder above it.")
    found = {name: path for name in _SPLITS for top in (folder, folder / "2023") if (path := _table_in(top / name))}
    if found and (split or usual_split) not in found:
        raise ValueError(f"{folder} has no split {split or usual_split!r}. Pass split= with: {', '.join(found)}.")
    return found.get(split or usual_split)


def find_attachment(folder: Path, name: str, tables: Sequence[Path]) -> Path:
    """Return an attachment's path, after checking that it is inside the folder and is not a table with the answers."""
    relative = PurePosixPath(name)
    path = folder / relative
    outside = relative.is_absolute() or ".." in relative.parts or "\\" in name or "\0" in name
    if outside or not (_in_hub_cache(folder) or path.resolve().is_relative_to(folder.resolve())):
        raise ValueError(f"the attachment {name!r} leads outside {folder}. Put the file itself in that folder.")
    if not path.is_file():
        raise ValueError(
            f"the attachment {name!r} is not in {folder}. Download the whole folder, or name it with attachments=."
        )
    tables = [*tables, *(path.parent / each for each in _TABLES)]
    is_metadata = relative.name.lower().startswith("metadata.") and relative.suffix.lower() in (".parquet", ".jsonl")
    if is_metadata or any(each.exists() and path.samefile(each) for each in tables):
        raise ValueError(f"the attachment {name!r} is a table of the tasks, and would show the agent the answers.")
    with path.open("rb") as file:
        if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
            raise ValueError(f"the attachment {name!r} is only a Git LFS pointer. Run `git lfs pull` in {folder}.")
    return path


def _table_in(folder: Path) -> Path | None:
    return next((folder / name for name in _TABLES if (folder / name).is_file()), None)


def _in_hub_cache(folder: Path) -> bool:
    """Return whether the folder is in the hub's cache, where every file is a link to a store outside the folder."""
    return any(up.name == "snapshots" and up.parent.name.startswith("datasets--") for up in folder.resolve().parents)
