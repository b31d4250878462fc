"""The Dockerfiles and templates in `sandboxes/`."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the folder inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "sandboxes" if (_PACKAGE / "sandboxes").is_dir() else _PACKAGE.parent / "sandboxes"
