"""The one owner of a tree's snapshots, which closes each when the last state that refers to it is released."""

import threading
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

from infotree.envs.copying.pieces import Footprint
from infotree.search.contexts import SavedContext
from infotree.search.env import TreeSearchEnv


class Forkable(Protocol):
    def fork(self) -> TreeSearchEnv: ...

    def close(self) -> None: ...

    def _footprint(self) -> Footprint: ...


@dataclass(frozen=True, eq=False)
class NodeState:
    """All that it takes to go on from a node. The segments of a turn share the snapshot that the turn started from."""

    snapshot: Forkable
    context: SavedContext


class SnapshotStore:
    """Counts the states that refer to each snapshot. Any thread may call its methods."""

    def __init__(self) -> None:
        self._references: Counter[Forkable] = Counter()
        self._lock = threading.Lock()
        self.unused: list[Forkable] = []  # released but not yet closed, since closing may block

    def keep(self, snapshot: Forkable, context: SavedContext) -> NodeState:
        """Return a new state, which keeps the snapshot open until it is released."""
        with self._lock:
            self._references[snapshot] += 1
        return NodeState(snapshot, context)

    def release(self, *states: NodeState) -> None:
        with self._lock:
            for state in states:
                self._references[state.snapshot] -= 1
                if not self._references[state.snapshot]:
                    del self._references[state.snapshot]
                    self.unused.append(state.snapshot)

    def close_unused(self, everything: bool = False) -> None:
        """Close the snapshots that no state refers to, or with `everything` all of them."""
        with ExitStack() as stack, self._lock:  # closes the rest even if one fails or is interrupted
            for snapshot in self.unused + list(self._references) * everything:
                stack.callback(snapshot.close)
            self.unused = []
