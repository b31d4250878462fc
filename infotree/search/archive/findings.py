"""Reads from a finished tree what the archive may keep: ways to its states, and its best win."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from statistics import fmean
from typing import NamedTuple

from infotree.search.starts import Move, Start, state_name
from infotree.search.tree import Tree

Way = tuple[Move, ...]  # the turns that lead from a task's prompt to a state


@dataclass(frozen=True, repr=False)
class LinkedWay:
    """A way that shares its moves with the other ways of its tree. `tuple` turns it into a `Way`."""

    links: list[tuple[int, Move]]  # each move, after the index of the one before it; flat, so pickling does not recurse
    last: int = -1
    length: int = 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Move]:
        backwards, index = [], self.last
        while index >= 0:
            index, move = self.links[index]
            backwards.append(move)
        return reversed(backwards)

    def then(self, move: Move) -> "LinkedWay":
        self.links.append((self.last, move))
        return LinkedWay(self.links, len(self.links) - 1, self.length + 1)


class Findings(NamedTuple):
    """What one tree shows about its task. All processes get a copy."""

    start: Start
    states: dict[str, tuple[int, LinkedWay]]  # by name: the turns that were sampled from each, and its shortest way
    wins: tuple[Way, ...]  # the best win without its loops, and then, if that differs, as it was played
    best_return: float
    unaided: tuple[int, int, float] | None  # of the rollouts from the prompt: wins, their number, and the mean return


def findings_of(tree: Tree, start: Start) -> Findings | None:
    """Return what a traced tree has found, or None if its environment must never be replayed."""
    if (trace := tree._trace) is None:
        return None if tree.leaves else Findings(start, {}, (), 0.0, None)
    ways = ways_of(tree, start)
    wins = [leaf for leaf in tree.leaves if leaf.turn.is_win]
    states: dict[str, tuple[int, LinkedWay]] = {}
    if not wins:  # a task with a win needs no exploring
        for node, (name, short) in _without_loops_by_node(ways, trace.opening).items():
            if children := len(tree.nodes[node].children):
                visits, known = states.get(name, (0, short))
                states[name] = visits + children, min(known, short, key=len)
    shortened = {leaf.id: _shortened(tuple(ways[leaf.id]), trace.opening) for leaf in wins}
    best = max(wins, key=lambda leaf: (leaf.turn.reward, -len(shortened[leaf.id])), default=None)
    versions = tuple(dict.fromkeys([shortened[best.id], tuple(ways[best.id])])) if best else ()
    # Later rounds were steered by earlier results, and a hint or another temperature is help.
    first = [leaf for leaf in tree.leaves if not (leaf.round or start.turns or tree.origin(leaf).hint)]
    unaided = (sum(n.turn.is_win for n in first), len(first), fmean(n.turn.reward for n in first)) if first else None
    return Findings(
        replace(start, turns=start.turns[-1:]), states, versions, best.turn.reward if best else 0.0, unaided
    )


def ways_of(tree: Tree, start: Start) -> dict[int, LinkedWay]:
    """Return the way from the task's prompt to each node that ends a turn. A turn's segments become one move."""
    assert tree._trace is not None
    ways = {0: reduce(LinkedWay.then, start.turns, LinkedWay([]))}
    begun: dict[int, tuple[LinkedWay, str, tuple[int, ...]]] = {}
    for node in tree.nodes[1:]:
        way, text, ids = begun.get(node.parent or 0) or (ways[node.parent or 0], "", ())
        text, ids = text + node.turn.text, ids + node.turn.ids
        if node.turn.cut:
            begun[node.id] = way, text, ids
            continue
        previous = way.links[way.last][1].state if way else tree._trace.opening
        state = (
            tree._trace.keys[node.key]
            if node.key is not None
            else state_name(None, previous, ids, node.turn.observation)
        )
        before, told = tree.nodes[node.parent or 0].turn, node.turn.observation
        is_new_result = node.turn.tool_calls > before.tool_calls and told != before.observation
        reveals = is_new_result and state not in (state_name(told), state_name((told,)))
        ways[node.id] = way.then(Move(text, ids, node.luck, state, reveals))
    return ways


class _LoopEraser:
    """Follows a way from the state `opening`, and leaves out the moves between two visits to one state.

    A loop with a call that `reveals` something stays. Without it, an answer that was looked up would become a guess.
    """

    def __init__(self, opening: str, empty: LinkedWay, moves: Iterable[Move]) -> None:
        self.way, self._revealed = empty, 0
        self._ways = {(opening, 0): empty}  # to each state that `way` passes, in that order
        for move in moves:
            self.follow(move)

    def follow(self, move: Move) -> None:
        self._revealed += move.reveals
        if (state := (move.state, self._revealed)) not in self._ways:
            self._ways[state] = self.way.then(move)
        self.way = self._ways[state]
        while len(self._ways) > len(self.way) + 1:
            self._ways.popitem()


def _without_loops_by_node(ways: dict[int, LinkedWay], opening: str) -> dict[int, tuple[str, LinkedWay]]:
    """Return the name of each node's state, and its way without loops. A rollout's nodes follow one another."""
    found, empty, last = {}, LinkedWay([]), None
    for node, way in ways.items():
        before, move = way.links[way.last] if way else (None, None)
        if move is None or before != last:
            eraser = _LoopEraser(opening, empty, way)
        else:
            eraser.follow(move)
        found[node], last = (move.state if move else opening, eraser.way), way.last
    return found


def _shortened(win: Way, opening: str) -> Way:
    return (*_LoopEraser(opening, LinkedWay([]), win[:-1]).way, win[-1])
