"""A trie with one node for each token, which records the slot of the key-value cache that holds the token."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

ROOT = 0  # the parent of every first token. Its slot holds zeros, and serves as padding.
SCRATCH = 1  # the slot for keys and values that need not be kept. It is never read.
_RESERVED = 2
_NEVER = np.iinfo(np.int64).max
_SPARE = 1.5  # room beyond a batch of average requests, for the episodes that wait for a tool or may be forked


class PrefixIndex:
    """An allocator of cache slots. It evicts the least recently used slots, starting from the ends of their paths.

    Args:
        batch_size: There is room for 1.5 times this many requests of the mean length so far, and for more only while
            running requests need it. The clock and the free memory play no part, so a run can be repeated exactly.
        in_use: Returns the paths that must not be evicted. A path is the slots of a sequence, from its first token on.
        on_evict: Is told the slots that are evicted.

    Attributes:
        size: One more than the highest slot that may be handed out.
    """

    def __init__(
        self, batch_size: int, in_use: Callable[[], Iterable[np.ndarray]], on_evict: Callable[[list[int]], None]
    ) -> None:
        self._batch_size, self._in_use, self._on_evict = batch_size, in_use, on_evict
        self.size = _RESERVED
        self._slots: dict[int, int] = {}  # by edge: the parent's slot and the token in one number
        self._edges = np.zeros(_RESERVED, np.int64)
        self._last_use = np.full(_RESERVED, _NEVER)
        self._free: list[int] = []
        self._released = self._released_tokens = 0

    def find(self, parent: int, tokens: Iterable[int]) -> list[int]:
        """Return the slots of the longest prefix of `tokens` that is cached after the slot `parent`."""
        found = []
        for token in tokens:
            if not (parent := self._slots.get(parent << 32 | token, ROOT)):
                break
            found.append(parent)
        return found

    def add(self, parent: int, tokens: Sequence[int]) -> list[int]:
        """Allocate slots for tokens that `find` missed. The caller must fill them, and must have `parent` in use."""
        if len(self._free) < len(tokens):
            self._make_room(len(tokens))
        added = []
        for token in tokens:
            edge, parent = parent << 32 | token, self._free.pop()
            self._slots[edge], self._edges[parent] = parent, edge
            added.append(parent)
        return added

    def release(self, path: np.ndarray) -> None:
        """Record that a request has finished with `path`, which sets the order in which the slots are evicted."""
        self._released += 1
        self._released_tokens += len(path)
        # A parent always counts as used after its children, so no slot is evicted while it has a child.
        self._last_use[path] = self._released_tokens - np.arange(len(path))

    def _make_room(self, count: int) -> None:
        allowed = int(_SPARE * self._batch_size * self._released_tokens / max(self._released, 1))
        wanted = count + self.size // 8  # in bulk, since evicting and growing both read the whole cache
        if allowed < self.size + wanted:
            self._evict(wanted)
        if len(self._free) < wanted:
            self._grow(max(wanted - len(self._free), min(self.size, allowed - self.size)))

    def _evict(self, count: int) -> None:
        last_use = self._last_use.copy()
        for path in self._in_use():
            last_use[path] = _NEVER
        oldest = np.argsort(last_use, kind="stable")[:count]
        oldest = oldest[last_use[oldest] != _NEVER]
        for edge in self._edges[oldest].tolist():
            del self._slots[edge]
        self._last_use[oldest] = _NEVER
        self._free += (evicted := oldest.tolist())
        self._on_evict(evicted)

    def _grow(self, count: int) -> None:
        self._free += range(self.size + count - 1, self.size - 1, -1)
        self.size += count
        self._edges = np.pad(self._edges, (0, count))
        self._last_use = np.pad(self._last_use, (0, count), constant_values=_NEVER)
