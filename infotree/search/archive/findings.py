"""Reads from a finished tree what the archive may keep: ways to its states, and its best win."""

from dataclasses import replace
from itertools import accumulate
from statistics import fmean
from typing import NamedTuple

from infotree.search.starts import Move, Start, state_name
from infotree.search.tree import Tree

Way = tuple[Move, ...]  # the turns that lead from a task's prompt to a state


class Findings(NamedTuple):
    """What one tree shows about its task. All processes get a copy."""

    start: Start
    states: dict[str, tuple[int, Way]]  # by name: the turns that were sampled from each, and the shortest way to it
    wins: tuple[Way, ...]  # the best win without its loops, and then, if that differs, as it was played
    best_return: float
    unaided: tuple[int, int, float] | None  # of the rollouts from the prompt: wins, their number, and the mean return


def findings_of(tree: Tree, start: Start) -> Findings | None:
    """Return what a traced tree has found, or None if its environment must never be replayed."""
    if (trace := tree._trace) is None:
        return None if tree.leaves else Findings(start, {}, (), 0.0, None)
    ways = ways_of(tree, start)
    wins = [leaf for leaf in tree.leaves if leaf.turn.is_win]
    states: dict[str, tuple[int, Way]] = {}
    for node, way in ways.items():
        if not wins and (children := len(tree.nodes[node].children)):  # a task with a win needs no exploring
            name, short = way[-1].state if way else trace.opening, without_loops(way, trace.opening)
            visits, known = states.get(name, (0, short))
            states[name] = visits + children, min(known, short, key=len)
    shortened = {leaf.id: _shortened(ways[leaf.id], trace.opening) for leaf in wins}
    best = max(wins, key=lambda leaf: (leaf.turn.reward, -len(shortened[leaf.id])), default=None)
    versions = tuple(dict.fromkeys([shortened[best.id], ways[best.id]])) if best else ()
    # Later rounds were steered by earlier results, and a hint or another temperature is help.
    first = [leaf for leaf in tree.leaves if not (leaf.round or start.turns or tree.origin(leaf).hint)]
    unaided = (sum(n.turn.is_win for n in first), len(first), fmean(n.turn.reward for n in first)) if first else None
    return Findings(
        replace(start, turns=start.turns[-1:]), states, versions, best.turn.reward if best else 0.0, unaided
    )


def ways_of(tree: Tree, start: Start) -> dict[int, Way]:
    """Return the way from the task's prompt to each node that ends a turn. A turn's segments become one move."""
    assert tree._trace is not None
    ways, begun = {0: start.turns}, dict[int, tuple[Way, str, tuple[int, ...]]]()
    for node in tree.nodes[1:]:
        way, text, ids = begun.get(node.parent or 0) or (ways[node.parent or 0], "", ())
        text, ids = text + node.turn.text, ids + node.turn.ids
        if node.turn.cut:
            begun[node.id] = way, text, ids
            continue
        previous = way[-1].state if way else tree._trace.opening
        state = (
            tree._trace.keys[node.key]
            if node.key is not None
            else state_name(None, previous, ids, node.turn.observation)
        )
        before, told = tree.nodes[node.parent or 0].turn, node.turn.observation
        is_new_result = node.turn.tool_calls > before.tool_calls and told != before.observation
        reveals = is_new_result and state not in (state_name(told), state_name((told,)))
        ways[node.id] = (*way, Move(text, ids, tree._trace.lucks.get(node.id), state, reveals))
    return ways


def without_loops(way: Way, opening: str) -> Way:
    """Return the way without the moves between two visits to one state. `opening` names the state that it starts in.

    A loop with a call that `reveals` something stays. Without it, an answer that was looked up would become a guess.
    """
    revealed = accumulate((move.reveals for move in way), initial=0)
    states = list(zip([opening, *(move.state for move in way)], revealed, strict=True))
    last_visit = {state: index for index, state in enumerate(states)}
    moves, index = [], last_visit[states[0]]
    while index < len(way):
        moves.append(way[index])
        index = last_visit[states[index + 1]]
    return tuple(moves)


def _shortened(win: Way, opening: str) -> Way:
    return (*without_loops(win[:-1], opening), win[-1])
