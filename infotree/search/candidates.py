"""Which nodes of one rollout keep a snapshot, so that they can be expanded."""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from infotree.agents.loop import Context
from infotree.search.contexts import SavedContext
from infotree.search.snapshots import Forkable, NodeState, SnapshotStore

MEGABYTE = 1 << 20
SNAPSHOT_MEMORY = 512  # megabytes for each tree
# A sandbox's real size is out of sight, and would differ from run to run, so each counts the same.
_SANDBOX = MEGABYTE


class Allowance(NamedTuple):
    """The most that one rollout may keep."""

    nodes: int | None
    memory: float  # in bytes


class Candidates:
    """A random sample of a rollout's nodes, with their states, which is as large as the allowance permits.

    Each node has a rank that is drawn from the rollout's seed, and the lowest ranks stay. The sample thus depends on no
    reward, on no other rollout and on no timing.

    Attributes:
        states: The state of each node in the sample, by its index in the rollout's turns.
    """

    def __init__(self, store: SnapshotStore, start: NodeState, seed: int, allowance: Allowance) -> None:
        self._store, self._start, self._seed, self._allowance = store, start, seed, allowance
        self.states: dict[int, NodeState] = {}
        self._unsaved: dict[int, Context] = {}  # the nodes since the last step
        self._worst_first: list[tuple[float, int]] = []  # a heap of each node's negated rank, and its index
        self._too_high = math.inf  # the lowest rank for which there was no memory
        self._latest: tuple[int, SavedContext, Context] | None = None  # of the last node that was saved
        self._memory = _Memory(start.snapshot)

    @property
    def is_short_of_memory(self) -> bool:
        return self._too_high < math.inf

    def offer(self, index: int, context: Context) -> None:
        """Put up a node for the sample. Call `save` before the environment's next step."""
        if (rank := random.Random(f"keep {self._seed} {index}").random()) < self._too_high:
            heapq.heappush(self._worst_first, (-rank, index))
            self._unsaved[index] = context

    def save(self, take_snapshot: Callable[[], Forkable]) -> None:
        """Give the nodes that were offered one snapshot, if any of them stays. If that fails, they are left out."""
        while self._allowance.nodes is not None and len(self._worst_first) > self._allowance.nodes:
            self._drop_worst()
        unsaved, self._unsaved = self._unsaved, {}
        if not unsaved:
            return
        try:
            snapshot = take_snapshot()
        except BaseException:
            self._worst_first = sorted(each for each in self._worst_first if each[1] not in unsaved)
            raise
        for index, context in unsaved.items():
            self.states[index] = self._store.keep(snapshot, self._saved(index, context))
            self._memory.count(snapshot, 1)
        # One snapshot is always allowed, or a large state would turn any strategy into independent rollouts.
        while self._memory.bytes > self._allowance.memory and len(self._memory.snapshots) > 1:
            self._too_high = self._drop_worst()

    def release(self) -> None:
        """Give up all states."""
        self._store.release(*self.states.values())
        self.states = {}

    def _saved(self, index: int, context: Context) -> SavedContext:
        saved = SavedContext(context)
        if self._latest:
            before, earlier, whole = self._latest
            saved = earlier.followed_by(whole, context, is_next=index == before + 1)
        self._latest = index, saved, context
        return saved

    def _drop_worst(self) -> float:
        rank, index = heapq.heappop(self._worst_first)
        if self._unsaved.pop(index, None) is None:
            self._memory.count(self.states[index].snapshot, -1)
            self._store.release(self.states.pop(index))
            self._store.close_unused()
        return -rank


class _Memory:
    """Counts the bytes that some snapshots hold beyond those of `start`. What several of them share counts once."""

    def __init__(self, start: Forkable) -> None:
        self._start = start
        self.snapshots: Counter[Forkable] = Counter()
        self._holders: Counter[str | bytes] = Counter()
        self._given: frozenset[str | bytes] | None = None
        self.bytes = 0

    def count(self, snapshot: Forkable, change: int) -> None:
        """Count one more reference to a snapshot, or with a `change` of -1 one fewer."""
        if snapshot is self._start or not _comes_or_goes(self.snapshots, snapshot, change):
            return
        self._given = self._start._footprint().contents if self._given is None else self._given
        contents, sandboxes = snapshot._footprint()
        own = sum(len(each) for each in contents - self._given if _comes_or_goes(self._holders, each, change))
        self.bytes += change * (own + sandboxes * _SANDBOX)


def _comes_or_goes(counts: Counter, item: object, change: int) -> bool:
    """Change an item's count, and return whether it was 0 before or is 0 now."""
    before = counts.pop(item, 0)
    if before + change:
        counts[item] = before + change
    return not (before and before + change)
