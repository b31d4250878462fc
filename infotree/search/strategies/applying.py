"""Applies a strategy's parts to a tree. A part that breaks its contract is named, with what it should have given."""

import heapq
import math
import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, SupportsFloat

from infotree.search.nodes import Node, Selection
from infotree.search.strategies.budgets import Order
from infotree.search.strategies.estimators import by_turn
from infotree.search.strategies.selectors import Selector, draws
from infotree.search.strategies.strategy import Strategy, name_of
from infotree.search.tree import Tree

Scores = dict[int, dict[str, float]]  # the named terms of each node's score, by its id
RECORDED_SCORES = 128  # in each round; all of them would grow with the square of a tree's leaves


def scores_of(selector: Selector, tree: Tree, candidates: Sequence[Node]) -> Scores:
    """Return the selector's scores. A plain number becomes the one term "score"."""
    nodes = [tree.root, *candidates] if draws(selector) and tree.root.visits else candidates
    scores = selector(tree, nodes) if nodes else []
    scores = one_each(
        f"The selector {name_of(selector)}", scores, len(nodes), "a number or a dict of numbers", "candidates"
    )
    return {node.id: _terms(score) for node, score in zip(nodes, scores, strict=True)}


def _terms(score: Any) -> dict[str, float]:
    # This runs for every candidate in every round, so the usual case is checked at C's speed.
    if type(score) is dict and set(map(type, score.values())) == {float} and math.isfinite(sum(score.values())):
        return score.copy()
    named = score if isinstance(score, Mapping) else {"score": score}
    return {name: _finite(term, f"The selector gave a term {name!r}") for name, term in named.items()}


def recorded(scores: Scores, chosen: list[int], stale: int = 0) -> Selection:
    """Return a round's record, with the scores of the chosen nodes and of the best `RECORDED_SCORES` candidates."""
    if len(scores) > RECORDED_SCORES:
        kept = {*chosen, *heapq.nlargest(RECORDED_SCORES, scores, key=lambda node: sum(scores[node].values()))}
        scores = {node: terms for node, terms in scores.items() if node in kept}
    return Selection(scores, chosen, stale)


def total(terms: dict[str, float]) -> float:
    return round(sum(terms.values()), 12)


def ranked(scores: Scores, rng: random.Random) -> list[int]:
    """Return the nodes from the highest score to the lowest, with ties in random order."""
    nodes = list(scores)
    rng.shuffle(nodes)
    return sorted(nodes, key=lambda node: -total(scores[node]))


def select(
    selector: Selector, tree: Tree, candidates: Sequence[Node], count: int, busy: Collection[int], rng: random.Random
) -> Selection:
    """Choose up to `count` nodes to expand: the best that are not `busy`, or a weighted draw if the selector draws."""
    scores = scores_of(selector, tree, candidates)
    if not (draws(selector) and scores):
        return Selection(scores, [node for node in ranked(scores, rng) if node not in busy][:count])
    totals = list(map(total, scores.values()))
    top = max(totals)
    return Selection(scores, rng.choices(list(scores), [math.exp(each - top) for each in totals], k=count))


def assign_advantages(tree: Tree, strategy: Strategy) -> None:
    """Set a finished tree's weight, and the advantages of its leaves."""
    if not (leaves := tree.leaves):
        return
    tree.weight = (strategy.leaves / len(leaves)) ** strategy.balance
    part, wanted = f"The estimator {name_of(strategy.estimator)}", "a number, a list of numbers or None"
    credits = one_each(part, strategy.estimator(tree), len(leaves), wanted, "leaves")
    for leaf, credit in zip(leaves, credits, strict=True):
        turns = [a if a is None else _finite(a, "The estimator gave an advantage") for a in by_turn(credit, leaf)]
        if trained := [each for each in turns if each is not None]:
            differ = len(set(turns)) > 1
            leaf.advantage = fmean(trained) if differ else trained[0]
            leaf.turn_advantages = tuple(turns) if differ else ()


def check_orders(part: str, orders: Any, candidates: Sequence[Node]) -> list[Order]:
    """Return a budget's or a pool's orders as a list, if they can all be carried out."""
    nodes = {None, 0, *(node.id for node in candidates)}
    for order in (listed := list(orders) if isinstance(orders, Iterable) else [orders]):
        if not (isinstance(order, Order) and order.rollouts >= 1 and order.node in nodes):
            raise ValueError(
                f"{part} must give a list of orders, each an Order of 1 or more rollouts from the root or a candidate. "
                f"It gave {order!r:.120}."
            )
        if order.node != 0 and order.origin and (order.origin.hint or order.origin.temperature is not None):
            raise ValueError(f"{part} may give a hint or a temperature only at the root. It gave {order!r:.120}.")
    return listed


def one_each(part: str, returned: Any, count: int, entry: str, items: str) -> list[Any]:
    """Return what a part gave as a list, if it has one `entry` for each of `count` `items`."""
    is_series = isinstance(returned, Iterable) and not isinstance(returned, Mapping | str)
    if not is_series or len(entries := list(returned)) != count:
        given = f"{len(entries)} entries" if is_series else f"{returned!r:.80}"
        raise ValueError(f"{part} must return a list with {entry} for each of the {count} {items}. It gave {given}.")
    return entries


def _finite(value: Any, what: str) -> float:
    is_number = isinstance(value, float | int | SupportsFloat)  # the protocol alone is slow to check
    if not (is_number and math.isfinite(value)):
        raise ValueError(f"{what} of {value if is_number else repr(value)[:80]}. It must be a finite number.")
    return float(value)
