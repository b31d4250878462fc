"""The parts of a researcher's own strategy work in their natural forms, and a broken one is named."""

from dataclasses import replace

import numpy as np
import pytest

from infotree.search import Budget, Strategy
from infotree.search.nodes import Origin
from infotree.search.strategies.budgets import Order
from infotree.search.strategies.rescue import Rescue
from tests.search.trees import SumEnv, add_or_answer, add_times, search_of


def grow(**parts):
    return search_of(add_times(3), Strategy(Budget(6, 2), **parts)).grow(SumEnv(), [0])[0]


@pytest.mark.parametrize("kind", [list, np.array, iter])
def test_a_selector_may_return_plain_numbers(kind):
    tree = grow(selector=lambda tree, candidates: kind([node.depth for node in candidates]))
    assert [tree.nodes[selection.chosen[0]].depth for selection in tree.selections] == [3, 3]
    assert tree.selections[0].scores[1] == {"score": 1}


def too_few(tree, *_):
    return [1.0]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"estimator": too_few}, "The estimator too_few must return .* each of the 6 leaves. It gave 1 entries"),
        ({"selector": too_few}, "The selector too_few must return .* each of the 6 candidates. It gave 1 entries"),
        ({"estimator": lambda tree: None}, "The estimator <lambda> must return a list .* It gave None"),
        ({"estimator": lambda tree: {leaf.id: 1 for leaf in tree.leaves}}, "The estimator .* It gave {"),
        ({"selector": lambda tree, nodes: ["high"] * len(nodes)}, "The selector gave a term 'score' of 'high'"),
    ],
)
def test_a_broken_part_is_named_with_its_contract(parts, message):
    with pytest.raises(ValueError, match=message):
        grow(**parts)


@pytest.mark.parametrize("name", ["tree-grpo", "treerl", "aero", "infotree-graph", "at2po"])
def test_any_budget_may_speculate(name):
    preset = Strategy.preset(name)
    strategy = replace(preset, budget=replace(preset.budget, max_staleness=2))
    trees = search_of(add_or_answer(0.6), strategy, lockstep=True).grow(SumEnv(), range(4))
    assert all(preset.budget.initial <= len(tree.leaves) <= 16 for tree in trees)
    assert name not in ("tree-grpo", "treerl") or [len(tree.leaves) for tree in trees] == [16] * 4


@pytest.mark.parametrize("orders", [None, [3], [Order(0)], [Order(1, 99)]])
def test_a_budget_with_impossible_orders_is_named(orders):
    class Wishful(Budget):
        def orders(self, *_):
            return orders

    with pytest.raises(ValueError, match="The budget Wishful must give a list of orders"):
        search_of(add_times(1), Strategy(Wishful())).grow(SumEnv(), [0])


@pytest.mark.parametrize("node", [1, None])
@pytest.mark.parametrize("origin", [Origin(hint="Try again."), Origin(temperature=1.5)])
def test_a_hint_or_a_temperature_below_the_root_is_refused(node, origin):
    class Nudging(Budget):
        def orders(self, tree, spent, *_):
            return [Order(1, node, origin) if spent else Order()]

    with pytest.raises(ValueError, match="The budget Nudging may give a hint or a temperature only at the root"):
        search_of(add_times(2), Strategy(Nudging(2, 1))).grow(SumEnv(), [0])


def test_a_pool_that_forgets_a_tree_is_named():
    class Forgetful(Rescue):
        def share(self, bids, round):
            return []

    with pytest.raises(ValueError, match=r"The pool Forgetful must return .* each of the 1 bids. It gave 0 entries"):
        grow(pools=(Forgetful(),))


@pytest.mark.parametrize(("alias", "name"), [("graph_max_depth", "max_depth"), ("graph_round", "nodes_per_round")])
def test_the_graphs_own_options_are_aliases(alias, name):
    graph = Strategy.preset("infotree-graph", **{alias: 2})
    assert graph == Strategy.preset("infotree-graph", **{name: 2})
    assert getattr(graph.budget, name) == 2
