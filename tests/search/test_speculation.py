"""With `lockstep`, rollouts finish in the order of their length, so each case is the same in every run."""

import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infotree.search import Budget, Strategy, load_trees, save_trees
from infotree.search.records.tallies import summarise, tally
from tests.search.trees import SumEnv, add_or_answer, add_times, search_of, starting_totals


def grow(budget, seed=0, trees=1, env=None, **parts):
    search = search_of(add_or_answer(0.7), Strategy(budget, **parts), lockstep=True)
    return search.grow(env or SumEnv(), [0] * trees, seed), search.agent.policy


@pytest.mark.parametrize("bounds", [{"max_staleness": 0}, {"max_staleness": 2, "max_rollbacks": 0}])
def test_a_bound_of_zero_gives_the_sequential_tree(bounds):
    sequential = search_of(add_or_answer(0.7)).grow(SumEnv(), [0] * 6)
    assert grow(Budget(**bounds), trees=6)[0] == sequential != grow(Budget(max_staleness=2), trees=6)[0]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(1, 8), st.tuples(*[st.integers(1, 3)] * 2), st.tuples(*[st.integers(1, 4)] * 2), st.integers())
@pytest.mark.slow
def test_the_budget_is_filled_within_the_bounds_and_every_token_is_counted(initial, rounds, bounds, seed):
    [tree], policy = grow(Budget(12, initial, *rounds, 6, *bounds), seed)
    assert len(tree.leaves) == 12
    assert len(starting_totals(tree)) <= 1
    assert max(selection.stale for selection in tree.selections) <= bounds[0]
    assert len(tree.rolled_back) <= bounds[1]
    sampled = sum(len(completion.ids) for batch in list(policy.batches) for completion in policy.generate(batch))
    assert tally([tree])["sampled"] == sampled


@pytest.mark.parametrize(("sign", "accepted"), [(1, 0), (-1, 1)], ids=["newest first", "oldest first"])
def test_an_expansion_is_rolled_back_and_recorded_if_its_node_was_overtaken(tmp_path, sign, accepted):
    trees, _ = grow(Budget(max_staleness=2), trees=8, selector=lambda _, nodes: [{"id": sign * n.id} for n in nodes])
    assert summarise(tally(trees))["tree/acceptance_rate"] == accepted
    assert all(len(tree.selections) == 2 + len(tree.rolled_back) for tree in trees)
    save_trees(trees, tmp_path / "trees.jsonl")
    assert list(load_trees(tmp_path)) == trees
    save_trees([tree.without_text() for tree in trees], tmp_path / "trees.jsonl")
    assert "total=" not in (tmp_path / "trees.jsonl").read_text()


@pytest.mark.slow
def test_keeping_does_not_depend_on_the_expansions_own_rewards():
    class Rigged(SumEnv):
        """The first four episodes get their true reward, and all later ones `later`."""

        def grade(self, task, answer):
            return super().grade(task, answer) if self.total in first_totals else later

    budget, verdicts = Budget(6, 4, max_staleness=2, max_rollbacks=1), {True: [], False: []}
    for seed in range(30):
        [flat], _ = grow(Budget(4, 4), seed)
        first_totals = {int(n.turn.observation[6:]) for n in flat.nodes if n.turn.observation.startswith("total=")}
        for later in verdicts:
            verdicts[later].append(len(grow(budget, seed, env=Rigged())[0][0].rolled_back))
    assert verdicts[True] == verdicts[False]
    assert set(verdicts[True]) == {0, 1}


def test_both_rounds_run_while_one_rollout_is_stuck():
    first, graded, others_are_done = threading.Lock(), [], threading.Event()

    class Stuck(SumEnv):
        def grade(self, task, answer):
            if first.acquire(blocking=False):
                assert others_are_done.wait(60)
            graded.append(self.total)
            if len(graded) == 15:
                others_are_done.set()
            return True

    [tree] = search_of(add_times(2), Strategy.preset("infotree", max_staleness=2)).grow(Stuck(), [0])
    assert len(tree.leaves) == 16
    assert all(selection.stale for selection in tree.selections[:2])
