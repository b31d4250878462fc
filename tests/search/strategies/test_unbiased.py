"""`infotree-unbiased` on trees that are small enough to credit by hand, and how deep it forks."""

from dataclasses import replace

import pytest

from benchmarks.studies.direction.cases import after, roads
from benchmarks.studies.direction.measure import TablePlayer
from benchmarks.studies.direction.processes import ProcessEnv
from infotree.search import RolloutAdvantage, Strategy, Tree, TreeSearch, load_trees, save_trees
from infotree.search.strategies.ablations import ABLATIONS
from infotree.search.strategies.presets import DEFAULT
from infotree.search.strategies.scaling import RunningScale
from infotree.search.strategies.unbiased import SNAPSHOTS
from tests.search.trees import SumEnv, add_times, end, flat_tree, search_of, step


def add(tree, start, turns, round):
    nodes = tree.add_rollout(start, turns)
    nodes[-1].round = round
    return nodes


def forked(rounds, length=2):
    """Return a tree of a win and two losses from the root, and then of these rewards from the win's last inner node."""
    tree = Tree("forked")
    node = add(tree, tree.root, [step()] * (length - 1) + [end(1)], 0)[-2]
    for _ in range(2):
        add(tree, tree.root, [end(-1)], 0)
    for number, rewards in enumerate(rounds, start=1):
        for reward in rewards:
            add(tree, node, [end(reward)], number)
    return tree


def test_a_rollout_trains_its_own_turns_against_the_others_from_its_node():
    assert RolloutAdvantage()(forked([(1, -1)])) == [[2, 2], [-1], [-1], [None, 1.4], [None, -1.4]]
    assert RolloutAdvantage(weight=0.2, decay=0.5)(forked([(1, -1)]))[3] == [None, 2 * 0.5 * 0.2 / 0.8]


def test_a_later_round_changes_no_earlier_credit_but_uses_it():
    credits = RolloutAdvantage(schedule="constant")(forked([(1, 1), (1, -1)]))
    assert [each[-1] for each in credits] == pytest.approx([2, -1, -1, 0, 0, 2 / 3, -2])


def test_a_lone_fork_is_compared_with_the_episode_that_it_left():
    assert RolloutAdvantage(schedule="constant")(forked([(-1,)]))[-1] == [None, -2]


def test_a_lone_fork_is_not_compared_with_a_lucky_episode_where_rollouts_were_dropped():
    assert RolloutAdvantage()(replace(forked([(-1,)]), dropped=1))[-1] == [None, 0]


def test_a_discount_does_not_erase_a_distant_reward():
    tree = Tree("distant")
    for reward in (1, -1):
        tree.add_rollout(tree.root, [step()] * 40 + [end(reward)])
    assert [credits[0] * 2**40 for credits in RolloutAdvantage(discount=0.5)(tree)] == [2, -2]


def test_a_fork_at_the_end_of_a_long_episode_still_counts():
    assert RolloutAdvantage()(forked([(1, -1)], length=100))[-1][-1] == pytest.approx(-2 * 0.7 ** (0.99 * 6))


def test_a_discount_prefers_the_shorter_win():
    tree = Tree("wins")
    for turns in ([end(1)], [step(), end(1)]):
        tree.add_rollout(tree.root, turns)
    assert RolloutAdvantage()(tree) == [[0], [0, 0]]
    assert RolloutAdvantage(discount=0.5)(tree) == [[0.5], [-0.5, -0.5]]


def scaled(scale, *gaps):
    trees = [flat_tree(1, 1) for _ in gaps]
    for tree, gap in zip(trees, gaps, strict=True):
        tree.leaves[0].advantage, tree.leaves[1].advantage = gap, -gap
    scale.apply(trees)
    return [tree.leaves[0].advantage for tree in trees]


def test_one_scale_serves_a_step_and_comes_from_earlier_steps():
    scale = RunningScale()
    assert scaled(scale, 0.0) == [0]
    assert scaled(scale, 1.0, 7.0) == pytest.approx([0.2, 1.4])
    for _ in range(100):
        scaled(scale, 0.0)
    assert scaled(scale, 50.0, 5.0) == pytest.approx([10, 1])


def depths_of_forks(trees):
    return {tree.nodes[node].depth for tree in trees for selection in tree.selections for node in selection.chosen}


@pytest.mark.parametrize(("options", "deepest"), [({}, 32), ({"max_depth": 40}, 32), ({"max_depth": 6}, 6)])
@pytest.mark.slow_after_first
@pytest.mark.slow
def test_it_forks_at_every_depth_that_is_allowed(options, deepest):
    process = after(30, roads(0.0, 0.5))
    strategy = Strategy.preset(DEFAULT, 8, initial_rollouts=2, rollouts_per_node=1, **options)
    trees = TreeSearch(TablePlayer(process), strategy, lockstep=True).grow(ProcessEnv(process), [0] * 100)
    assert depths_of_forks(trees) == set(range(1, deepest + 1))
    assert max(len(tree.selections[0].scores) for tree in trees) == 2 * SNAPSHOTS


def test_the_cost_of_many_calls_does_not_keep_it_shallow():
    search = search_of(add_times(12), Strategy.preset(DEFAULT, 8, initial_rollouts=2), max_tokens=None)
    assert max(depths_of_forks(search.grow(SumEnv(max_tool_calls=13), range(4)))) > 8


def test_speculation_undoes_nothing():
    process = after(1, roads(0.15, 0.15))
    speculative = Strategy.preset(DEFAULT, max_staleness=2)
    undoing = replace(speculative, budget=replace(speculative.budget, rolls_back=True))
    for strategy, undoes in ((speculative, False), (undoing, True)):
        trees = TreeSearch(TablePlayer(process), strategy, lockstep=True).grow(ProcessEnv(process), [0] * 24)
        assert any(selection.stale for tree in trees for selection in tree.selections)
        assert any(tree.rolled_back for tree in trees) == undoes


def test_a_stored_tree_gets_the_same_credit_again(tmp_path):
    save_trees(
        search_of(add_times(2), Strategy.preset(DEFAULT, scale_rewards=False)).grow(SumEnv(), range(4)),
        tmp_path / "trees.jsonl",
    )
    for tree in load_trees(tmp_path / "trees.jsonl"):
        assert [leaf.round for leaf in tree.leaves] == [0] * 12 + [1, 1, 2, 2]
        assert RolloutAdvantage()(tree) == [list(tree.credits(leaf)) for leaf in tree.leaves]


OPTIONS = [
    *({name: 3} for name in ("initial_rollouts", "nodes_per_round", "rollouts_per_node", "max_depth", "branch_tokens")),
    *({f"uucb_{term}": 0.5} for term in ("exploration", "entropy", "cost", "depth")),
    *({f"hierarchical_{name}": value} for name, value in {"weight": 0.3, "decay": 0.5, "schedule": "linear"}.items()),
    *({"ablation": name} for name in ABLATIONS),
    {"max_staleness": 2, "max_rollbacks": 1},
    {"rescue": "all"},
    {"resample": 1},
    {"scale_rewards": False},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_every_option_of_the_papers_preset_works(options):
    assert Strategy.preset("infotree", 8, **options) != Strategy.preset("infotree", 8)
    strategy = Strategy.preset(DEFAULT, 8, **options)
    assert strategy != Strategy.preset(DEFAULT, 8)
    [tree] = search_of(add_times(2), strategy).grow(SumEnv(), [0])
    assert len(tree.leaves) >= 8
    assert any(leaf.advantage for leaf in tree.leaves)


def test_the_papers_depth_may_be_spelt_out_for_any_preset():
    assert Strategy.preset("flat", max_depth=6) == Strategy.preset("flat")
