from itertools import combinations

import pytest

from infotree.evaluation.scores import estimate, pass_at, scores


@pytest.mark.parametrize("wins", range(6))
def test_pass_at_k_is_the_share_of_subsets_with_a_win(wins):
    outcomes = [True] * wins + [False] * (5 - wins)
    for k in range(1, 6):
        subsets = list(combinations(outcomes, k))
        assert pass_at(k, outcomes) == pytest.approx(sum(map(any, subsets)) / len(subsets))


@pytest.mark.parametrize(("wins", "n", "low", "high"), [(8, 10, 0.4902, 0.9433), (0, 30, 0, 0.1135)])
def test_the_interval_is_wilsons(wins, n, low, high):
    found = estimate([1] * wins + [0] * (n - wins))
    assert (found["low"], found["high"]) == pytest.approx((low, high), abs=1e-4)


def test_a_task_counts_only_where_it_has_the_episodes():
    found = scores([[True, False, False], [False] * 3, [True], []], samples=3)
    assert {name: (round(figure["value"], 3), figure["tasks"]) for name, figure in found.items()} == {
        "mean@3": (0.444, 3),
        "best@3": (0.5, 2),
        "pass@1": (0.444, 3),
        "pass@2": (0.333, 2),
        "pass@3": (0.5, 2),
    }
