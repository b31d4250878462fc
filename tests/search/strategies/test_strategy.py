import math

import pytest

from infotree.search import UUCB, Budget, GroupAdvantage, HierarchicalAdvantage, Strategy


def test_the_presets():
    paper = Strategy(Budget(16, 12, 1, 2, 6), UUCB(1.0, 0.05, 0.35, 0.05, 6), HierarchicalAdvantage(0.5, 0.7))
    assert Strategy.preset("infotree") == Strategy() == paper
    assert Strategy.preset("infotree", 32).budget.initial == 24
    flat = Strategy.preset("flat", 8, scale_rewards=False)
    assert (flat.budget.initial, flat.budget.leaves, flat.estimator) == (8, 8, GroupAdvantage(scale=False))


def test_each_option_reaches_its_part():
    budget = {"initial_rollouts": 5, "nodes_per_round": 2, "rollouts_per_node": 3, "max_depth": 4}
    selector = {"uucb_exploration": 0.1, "uucb_entropy": 0.2, "uucb_cost": 0.3, "uucb_depth": 0.4}
    estimator = {"hierarchical_weight": 0.6, "hierarchical_decay": 0.8, "hierarchical_schedule": "linear"}
    assert Strategy.preset("infotree", 9, **budget, **selector, **estimator) == Strategy(
        Budget(9, 5, 2, 3, 4), UUCB(0.1, 0.2, 0.3, 0.4, 4), HierarchicalAdvantage(0.6, 0.8, schedule="linear")
    )


def test_the_last_round_is_cut_to_the_budget():
    budget = Budget(leaves=12, initial=2, nodes_per_round=2, rollouts_per_node=3)
    assert [budget.next_round(spent) for spent in (2, 8, 11, 12)] == [[3, 3], [3, 1], [1], []]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("tree", {}, "Choose from: infotree, flat"),
        ("flat", {"uucb_cost": 1}, "uucb_cost has no effect"),
        ("rc-grpo+dps", {"rescue": "all"}, "rescue does not work with rc-grpo"),
        ("flat", {"leaves": 0}, "leaves must be 1 or more"),
        ("infotree", {"initial_rollouts": 17}, "initial_rollouts must be from 1 to 16"),
        ("infotree", {"rollouts_per_node": 1.5}, "rollouts_per_node must be a whole number"),
        ("infotree", {"uucb_entropy": math.nan}, "uucb_entropy must be finite and 0 or more, not nan"),
        ("infotree", {"uucb_entropy": "5e-2"}, "uucb_entropy must be 0 or more, not '5e-2'"),
        ("infotree", {"hierarchical_weight": 2}, "hierarchical_weight must be from 0 to 1"),
        ("infotree", {"hierarchical_schedule": "cosine"}, "schedule cannot be 'cosine'"),
        ("infotree", {"hierarchical_schedule": "constant", "hierarchical_decay": 0.5}, "decay has no effect"),
    ],
)
def test_impossible_settings_are_refused_by_name(name, options, message):
    with pytest.raises(ValueError, match=message):
        Strategy.preset(name, **options)
