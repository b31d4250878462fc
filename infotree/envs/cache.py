"""Where downloads, indexes and verdicts are kept between runs."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    """A folder under `INFOTREE_CACHE`, or else under the user's cache. Deleting it loses nothing but time."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "infotree")
    folder = Path(os.environ.get("INFOTREE_CACHE") or default).expanduser() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder
