"""Token sequences that may hold pictures, and the edits that turn one into another."""

import functools
import threading
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from infotree.envs import pictures


class Picture:
    """An image that all episodes which show it share. One that is stored in a file is read only when needed."""

    _known: ClassVar["weakref.WeakValueDictionary[str, Picture]"] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self, name: str, source: Any) -> None:
        self.name, self._source = name, source  # a PIL image, or the `Path` of a PNG

    @classmethod
    def of(cls, image: Any) -> "Picture":
        image = image if image.mode == "RGB" else pictures.checked(image)  # a wrapper may have added any
        name = pictures.name_of(image)
        with cls._lock:
            return cls._known.get(name) or cls._known.setdefault(name, cls(name, image.copy()))

    @property
    def image(self) -> Any:
        return pictures.checked(self._source.read_bytes()) if isinstance(self._source, Path) else self._source

    @functools.cached_property
    def png(self) -> bytes:
        return self._source.read_bytes() if isinstance(self._source, Path) else pictures.as_png(self._source)


@dataclass(frozen=True)
class ImageSpan:
    """The `length` tokens from `start` stand for a picture. Behind a server that takes messages, there are none."""

    name: str
    start: int = 0
    length: int = 0
    marker: int = 0  # the one token that a processor, or vLLM, expands into them
    picture: Any = field(default=None, compare=False, repr=False)  # the `Picture`

    @property
    def end(self) -> int:
        return self.start + self.length


@dataclass(frozen=True)
class Rewrite:
    """An edit of a model's input, which replaces the tokens from `start` to `end` with `ids` and their `pictures`."""

    start: int
    end: int
    ids: tuple[int, ...] = ()
    pictures: tuple[ImageSpan, ...] = ()


class Tokens(NamedTuple):
    """A sequence of token ids, and the pictures among them."""

    ids: tuple[int, ...]
    pictures: tuple[ImageSpan, ...] = ()

    def extended(self, ids: tuple[int, ...], pictures: tuple[ImageSpan, ...] = ()) -> "Tokens":
        return Tokens(self.ids + ids, self.pictures + shifted(pictures, len(self.ids)))

    def rewritten(self, rewrite: Rewrite) -> "Tokens":
        head = Tokens(self.ids[: rewrite.start], tuple(each for each in self.pictures if each.start < rewrite.start))
        later = shifted((each for each in self.pictures if each.start >= rewrite.end), -rewrite.end)
        return head.extended(rewrite.ids, rewrite.pictures).extended(self.ids[rewrite.end :], later)


def collapsed(ids: Sequence[int], spans: Sequence[ImageSpan]) -> list[int]:
    """Return the ids with a single marker in the place of each picture's tokens."""
    short = list(ids)
    for each in reversed(spans):
        short[each.start : each.end] = [each.marker]
    return short


def shifted(spans: Iterable[ImageSpan], by: int) -> tuple[ImageSpan, ...]:
    return tuple(replace(each, start=each.start + by) for each in spans)
