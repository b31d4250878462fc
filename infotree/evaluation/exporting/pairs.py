"""Finds the turns that answered the same conversation, and whose chances of winning clearly differ."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from statistics import fmean

import numpy as np

from infotree.evaluation.exporting.conversations import Exchange
from infotree.search.tree import Tree

_GRID = (np.arange(2000) + 0.5) / 2000


@dataclass
class Option:
    """One reply to a conversation, and an outcome from 0 to 1 for each independent way on from it."""

    exchange: Exchange
    outcomes: list[float] = field(default_factory=list)
    always_ends: bool = True
    is_exact: bool = False  # whether its outcome is known for certain


def pairs(episodes: Sequence[tuple[Tree, list[Exchange]]], confidence: float) -> Iterator[tuple[Option, Option, float]]:
    """Yield at most one (chosen, rejected, probability) for each state of these episodes of one task."""
    for options in _states(episodes):
        weighed = [
            (chosen, rejected, chance_of_better(chosen, rejected))
            for chosen, rejected in permutations(options, 2)
            if fmean(chosen.outcomes) > fmean(rejected.outcomes) and _makes_a_pair(chosen.exchange, rejected.exchange)
        ]
        if weighed and (best := max(weighed, key=lambda each: each[2]))[2] >= confidence:
            yield best


def chance_of_better(one: Option, other: Option) -> float:
    """Return the probability that `one` wins more often than `other`, with a uniform prior on each one's chance."""
    ours, theirs = _posterior(one), _posterior(other)
    return round(float(ours @ (theirs.cumsum() - theirs / 2)), 3)


def _posterior(option: Option) -> np.ndarray:
    wins = sum(option.outcomes)
    logs = wins * np.log(_GRID) + (len(option.outcomes) - wins) * np.log1p(-_GRID)
    density = (logs == logs.max()).astype(float) if option.is_exact else np.exp(logs - logs.max())
    return density / density.sum()


def _makes_a_pair(chosen: Exchange, rejected: Exchange) -> bool:
    """Return False if the chosen turn was cut off, or the rejected one is empty because a server refused the call."""
    return chosen.turn.ending != "token_limit" and bool(rejected.turn.text or rejected.turn.ending != "token_limit")


def _states(episodes: Sequence[tuple[Tree, list[Exchange]]]) -> Iterator[list[Option]]:
    """Yield the different replies in each state. Episodes share a state while all that they read and wrote is equal."""
    options: dict[int, dict[str, Option]] = defaultdict(dict)
    states: dict[tuple[int | None, str, str], int] = {}
    values = {id(tree): _values(tree) for tree in {id(tree): tree for tree, _ in episodes}.values()}
    counted: set[tuple[int, int]] = set()
    for tree, turns in episodes:
        state, reply = None, ""
        for each in turns:
            is_new = each.continues is None
            added = [each.before, each.tools] if is_new else each.before[len(turns[each.continues or 0].before) :]
            state = states.setdefault((state, reply, json.dumps([each.continues, added])), len(states))
            reply = json.dumps(each.reply)
            if each.node is None or (id(tree), each.node.id) in counted:
                continue
            counted.add((id(tree), each.node.id))
            option = options[state].setdefault(reply, Option(each))
            # Leaves that share later turns are not independent, so each child counts once, however many it has.
            option.outcomes += [values[id(tree)][node] for node in each.node.children or [each.node.id]]
            option.always_ends &= each.node.is_leaf
    for siblings in (list(each.values()) for each in options.values()):
        for option in siblings:
            option.is_exact = _is_final_answer(option, siblings) and len(set(option.outcomes)) == 1
        yield siblings


def _is_final_answer(option: Option, siblings: list[Option]) -> bool:
    """Return whether a reply was graded as it stands. A move that ends a game may have done so by luck."""
    exchange = option.exchange
    is_single_turn = exchange.continues is None and all(each.always_ends for each in siblings)
    return option.always_ends and "tool_calls" not in exchange.reply and (bool(exchange.tools) or is_single_turn)


def _values(tree: Tree) -> list[float]:
    """Return each node's chance of winning as the mean of its children's, which extra forks of one cannot tilt."""
    values = [0.0] * len(tree.nodes)
    for node in reversed(tree.nodes):
        values[node.id] = fmean(values[child] for child in node.children) if node.children else node.turn.is_win
    return values
