import gc
import math
import threading
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infotree.search import UUCB, Budget, GroupAdvantage, Strategy, Tree
from tests.search.trees import SumEnv, add_or_answer, add_times, end, search_of, starting_totals, step


@st.composite
def budgets(draw):
    leaves = draw(st.integers(1, 12))
    return Budget(leaves, draw(st.integers(1, leaves)), *(draw(st.integers(1, 3)) for _ in range(3)))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(budgets(), st.integers(0, 4), st.sampled_from([0, 0.6, 0.9, 1]), st.sampled_from([30, 300, 4096]), st.integers())
def test_invariants(budget, cap, chance, max_tokens, seed):
    search = search_of(add_or_answer(chance), Strategy(budget), max_tokens)
    [tree] = search.grow(SumEnv(max_tool_calls=cap), [1], seed)

    assert (len(tree.leaves), tree.dropped, tree.errors) == (budget.leaves, 0, [])
    for place, node in enumerate(tree.nodes):
        below = [leaf.turn.reward for leaf in tree.leaves if node in (tree.root, *tree.path(leaf))]
        assert (node.id, node.depth, node.visits) == (place, len(tree.path(node)), len(below))
        assert node.value == pytest.approx(np.mean(below))
        assert node.children == [other.id for other in tree.nodes if other.parent == place]
        assert node.is_leaf == (not node.children) == (node.advantage is not None)
        assert node.turn.tool_calls <= cap

    # A fork behaves as the same actions run straight through, from a set-up that all branches share.
    starts = starting_totals(tree)
    assert len(starts) <= 1
    prompts = {request.prompt_ids for batch in search.agent.policy.batches for request in batch}
    for leaf in tree.leaves:
        ids, sampled, logprobs = tree.tokens(leaf)
        assert len(ids) == len(sampled) == len(logprobs) <= len(tree.prompt_ids) + max_tokens
        assert tuple(ids[: -len(leaf.turn.ids)]) in prompts
        if leaf.turn.ending != "answer":
            assert leaf.turn.reward == -1
        elif leaf.depth > 1:
            assert (leaf.turn.reward > 0) == (int(tree.nodes[leaf.parent].turn.observation[6:]) % 2 == 0)
    if not tree.is_mixed:
        assert {leaf.advantage for leaf in tree.leaves} == {0}

    for selection in tree.selections:
        totals = {node: sum(terms.values()) for node, terms in selection.scores.items()}
        if not totals:
            assert selection.chosen == [0]
            continue
        best = sorted(totals.values(), reverse=True)[: len(selection.chosen)]
        assert [totals[node] for node in selection.chosen] == pytest.approx(best)
        # The candidates are all the nodes so far that are inner, shallow enough, and have calls left.
        inner = [n for n in tree.nodes[1 : max(totals) + 1] if not n.is_leaf]
        assert set(totals) == {n.id for n in inner if n.depth <= budget.max_depth and n.turn.tool_calls < cap}


def test_infotree_is_twelve_rollouts_then_two_rounds_of_two():
    [tree] = search_of(add_times(2), Strategy.preset("infotree")).grow(SumEnv(), [0])
    assert (tree.task_id, len(tree.root.children), len(tree.leaves)) == ("task-0", 12, 16)
    assert [len(selection.chosen) for selection in tree.selections] == [1, 1]
    assert len(tree.selections[0].scores) == 24


def test_each_round_scores_the_tree_as_the_last_one_left_it():
    sizes = []

    def selector(tree, candidates):
        sizes.append(tree.root.visits)
        return UUCB()(tree, candidates)

    search_of(add_times(1), Strategy(selector=selector)).grow(SumEnv(), [0])
    assert sizes == [12, 14]


def test_flat_is_independent_rollouts_with_grpos_advantage():
    [tree] = search_of(add_times(2), Strategy.preset("flat")).grow(SumEnv(), [0])
    assert (len(tree.root.children), tree.selections, tree.is_mixed) == (16, [], True)
    assert [leaf.advantage for leaf in tree.leaves] == GroupAdvantage()(tree)
    assert len({node.turn.text for node in tree.nodes if node.depth == 1}) > 12


def test_the_root_fills_the_budget_when_there_is_no_other_candidate():
    [tree] = search_of(add_times(0)).grow(SumEnv(), [0])
    assert (len(tree.root.children), [selection.chosen for selection in tree.selections]) == (16, [[0], [0]])


def test_ties_break_by_the_seed():
    strategy = Strategy(Budget(5, 4), selector=lambda tree, candidates: [{"same": 1.0}] * len(candidates))
    trees = search_of(add_times(1), strategy).grow(SumEnv(), [0] * 8)
    assert len({tree.selections[0].chosen[0] for tree in trees}) > 1


class UnevenEnv(SumEnv):
    def step(self, action):
        time.sleep(time.perf_counter_ns() % 7 / 3000)
        return super().step(action)


def test_a_seed_fixes_a_tree_whatever_the_batch_and_the_threads():
    write = add_or_answer(0.7)
    together = search_of(write).grow({"SumEnv": UnevenEnv()}, [0, 1, 2], np.array([5, 6, 7]))
    assert search_of(write, max_branches=1, threads=1).grow(SumEnv(), [2, 1, 0], [7, 6, 5]) == together[::-1]
    assert search_of(write).grow(SumEnv(), [0], [8]) != together[:1]


def test_one_seed_gives_each_tree_its_own_draws():
    search = search_of(add_times(1), Strategy.preset("flat", 2))
    first, second = search.grow(SumEnv(), [0, 0], seed=3)
    assert first.nodes[1].turn.text != second.nodes[1].turn.text
    assert starting_totals(first) != starting_totals(second)
    assert search.grow(SumEnv(), [0, 0], seed=3) == [first, second]


def test_all_live_branches_of_all_trees_are_sampled_together():
    search = search_of(add_times(1), lockstep=True)
    search.grow(SumEnv(), [0, 1, 2])
    assert [len(batch) for batch in search.agent.policy.batches] == [36, 36, 6, 6]
    assert set(search.seconds) == {"generate", "tools"}


def test_max_branches_holds_later_trees_back():
    search = search_of(add_times(1), Strategy.preset("flat", 4), max_branches=9, lockstep=True)
    trees = search.grow(SumEnv(), range(4))
    assert max(len(batch) for batch in search.agent.policy.batches) == 8
    assert [(tree.task_id, len(tree.leaves)) for tree in trees] == [(f"task-{n}", 4) for n in range(4)]


def test_the_callers_environment_is_left_as_it_was():
    env = SumEnv()
    env.reset(seed=0)
    total = env.total
    search_of(add_times(1)).grow(env, [0])
    assert (env.total, env.step("Done.")[2]) == (total, True)


@pytest.mark.parametrize(
    "part",
    [{"estimator": lambda tree: [math.nan] * 16}, {"selector": lambda tree, nodes: [{"x": math.nan}] * len(nodes)}],
)
def test_a_part_that_gives_nan_raises(part):
    with pytest.raises(ValueError, match=f"{next(iter(part))} gave .* nan"):
        search_of(add_times(1), replace(Strategy(), **part)).grow(SumEnv(), [0])


def test_bad_arguments():
    with pytest.raises(ValueError, match="one for each of the 2 tasks"):
        search_of(add_times(1)).grow(SumEnv(), [0, 1], [5])
    with pytest.raises(ValueError, match="from 0 to 3, not 4"):
        search_of(add_times(1)).grow(SumEnv(), [4])
    with pytest.raises(ValueError, match="max_branches"):
        search_of(add_times(1), max_branches=0)


@pytest.mark.parametrize("turns", [[], [step()], [end(1), end(1)]])
def test_only_whole_rollouts_join_a_tree(turns):
    tree = Tree("whole")
    with pytest.raises(ValueError, match="last turn alone ends"):
        tree.add_rollout(tree.root, turns)
    assert tree == Tree("whole")


def test_a_stuck_call_holds_up_only_its_own_tree():
    others_are_done = threading.Event()

    class Stuck(SumEnv):
        def step(self, action):
            assert self.task.id != "task-0" or others_are_done.wait(60)
            return super().step(action)

    order = []
    for place, _ in search_of(add_times(2), Strategy(Budget(6, 2))).as_finished(Stuck(), [0, 1, 2]):
        order.append(place)
        if len(order) == 2:
            others_are_done.set()
    assert order[-1] == 0


def test_a_finished_tree_is_not_kept_while_others_grow():
    search, seen = search_of(add_times(1), Strategy.preset("flat", 1), max_branches=2), []
    for _, tree in search.as_finished(SumEnv(), [0] * 40):
        seen.append(weakref.ref(tree))
        if len(seen) == 35:
            gc.collect()
            assert sum(each() is not None for each in seen) < 8
