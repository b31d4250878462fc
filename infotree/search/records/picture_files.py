"""The pictures of stored trees: one PNG each, named by a hash of its pixels, in a folder beside the trees."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from infotree import storage
from infotree.agents.image_spans import ImageSpan, Picture

FOLDER = "pictures"
_FIELDS = ("name", "start", "length", "marker")


def save(shown: Iterable[ImageSpan], beside: Path) -> None:
    for each in shown:
        if not (path := beside.parent / FOLDER / f"{each.name}.png").exists():
            storage.write_whole(path, [each.picture.png])


def as_records(shown: Iterable[ImageSpan]) -> tuple[dict[str, Any], ...]:
    return tuple({name: getattr(each, name) for name in _FIELDS} for each in shown)


def from_records(records: Iterable[dict[str, Any]], beside: Path) -> tuple[ImageSpan, ...]:
    # Trees that a later run has set aside are one folder further down.
    folder = (beside.parent.parent if beside.parent.name.startswith("replaced-") else beside.parent) / FOLDER
    shown = []
    for record in records:
        name, start, length, marker = (record[field] for field in _FIELDS)
        if not re.fullmatch("[0-9a-f]{32}", name):
            raise ValueError(f"{name!r:.40} is not the name of a picture")
        shown.append(ImageSpan(name, int(start), int(length), int(marker), Picture(name, folder / f"{name}.png")))
    return tuple(shown)
