"""The bytes of snapshots, in pieces that are stored once however many snapshots have them."""

import io
import pickle
import weakref
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

_PIECE = 1 << 16  # a change to one element of a large array costs a snapshot this many bytes


class Piece:
    """A text or some bytes. While one is in use, `of` returns it for any equal content."""

    __slots__ = ("__weakref__", "content")
    _known: ClassVar["weakref.WeakValueDictionary[Any, Piece]"] = weakref.WeakValueDictionary()

    def __init__(self, content: Any) -> None:
        self.content = content

    @classmethod
    def of(cls, content: str | bytes) -> "Piece":
        # Two threads may each add the same content. That wastes a piece, and changes no `Footprint`.
        return cls._known.setdefault(content, cls(content))


class PieceWriter:
    """A file for a pickler. It writes each large buffer on its own, so an array is always split at the same places."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []

    def write(self, data: Any) -> None:
        with pickle.PickleBuffer(data).raw() as view:
            self.pieces += [Piece.of(bytes(view[start : start + _PIECE])) for start in range(0, len(view), _PIECE)]


class PieceReader(io.RawIOBase):
    """Reads pieces as one file. Joining them would double the memory of each fork that is being made."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        self._pieces, self._rest = iter(pieces), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest and (piece := next(self._pieces, None)):
            self._rest = memoryview(piece.content)
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


class Footprint(NamedTuple):
    """What a snapshot holds. It follows from the state alone, so it is the same in every run."""

    contents: frozenset[str | bytes] = frozenset()
    sandboxes: int = 0
