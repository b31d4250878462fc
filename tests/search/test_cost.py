"""Long episodes, many leaves and large states: what is kept, and that the results are still exact."""

import pickle
import random
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.studies.direction import measure
from benchmarks.studies.direction.cases import HAND_MADE
from benchmarks.studies.direction.processes import ProcessEnv
from infotree import tool, tool_call
from infotree.agents.loop import Context
from infotree.envs import optional
from infotree.search import Budget, InheritedCredit, Strategy, Tree, TreeSearch, TreeSearchEnv
from infotree.search.archive.findings import findings_of
from infotree.search.contexts import SavedContext
from infotree.search.equations import solve
from infotree.search.starts import Start, Trace
from infotree.search.strategies.applying import RECORDED_SCORES, recorded
from tests.search.trees import SumEnv, add_times, end, search_of, starting_totals, step

MB = 1 << 20


def chain(turns, reward=-1):
    tree = Tree("chain")
    tree.add_rollout(tree.root, [*[step()] * (turns - 1), end(reward)])
    return tree


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_chain_is_shown_without_indentation_at_any_length():
    tree = chain(3000)
    tree.add_rollout(tree.nodes[2000], [step(), end(1)])
    starts = [line.partition(" [")[0] for line in str(tree).splitlines()[1:]]
    assert starts[:2001] == list(map(str, range(2001)))
    assert starts[2001:] == ["├─ 2001", *(f"│  {n}" for n in range(2002, 3001)), "└─ 3001", "   3002"]
    html = tree._repr_html_()
    assert (html.count("<details>"), html.count("<div"), html.count("</div>")) == (3003, 3, 3)


@pytest.mark.parametrize("reach", [3, 1100])
def test_a_large_graph_has_the_values_of_its_whole_matrix(reach):
    rng, states = np.random.default_rng(0), 1100
    sources = rng.integers(states, size=3 * states)
    targets = (sources + rng.integers(-reach, reach, len(sources))) % states
    counts, weights = np.bincount(sources, minlength=states) + 1, rng.random(len(sources))
    totals, matrix = rng.normal(size=states), np.diag(counts.astype(float))
    np.subtract.at(matrix, (sources, targets), weights)
    assert matrix @ solve(counts, sources, targets, weights, totals) == pytest.approx(totals)


def test_the_graphs_credit_for_a_long_episode_needs_no_matrix():
    tree = chain(2000, reward=1)
    tree.add_rollout(tree.root, [end(-1)])
    credits, peak = peak_of(lambda: InheritedCredit(0.9, scale=False, merge=False)(tree))
    gap = 2 * 0.9**1999
    assert (credits[0][0] / gap, credits[1][0] / gap) == pytest.approx((1, -1))
    assert peak < 8 * 2000**2 / 8


def test_a_round_records_its_best_scores_and_those_of_its_choices():
    scores = {node: {"score": float(node)} for node in range(1000)}
    assert list(recorded(scores, [7]).scores) == [7, *range(1000 - RECORDED_SCORES, 1000)]


@pytest.mark.parametrize(
    ("name", "leaves", "options", "nodes"),
    [
        ("infotree-unbiased", 256, {}, 1),
        ("infotree-unbiased", 1600, {}, 7),
        ("infotree-unbiased", 1600, {"nodes_per_round": 1}, 1),
        ("infotree-graph", 98, {}, 3),
        ("infotree-graph", 1600, {}, 50),
        ("infotree-graph", 1600, {"graph_round": 3}, 3),
        ("infotree", 1600, {}, 1),
    ],
)
def test_only_a_very_large_tree_has_wider_rounds(name, leaves, options, nodes):
    assert Strategy.preset(name, leaves, **options).budget.nodes_per_round == nodes


@pytest.mark.parametrize("history_turns", [None, 30])
def test_saved_contexts_come_back_whole_and_share_their_tokens(history_turns):
    contexts = [Context(tuple(range(100)), (), 10**9, history_turns=history_turns)]
    saved = [SavedContext(contexts[0])]
    for number in range(1100):
        contexts.append(contexts[-1].after(replace(step(), observation_ids=(number,))))
        saved.append(saved[-1].followed_by(*contexts[-2:], is_next=number % 2))
    assert [each.whole() for each in saved[::50]] == contexts[::50]
    assert max(len(each.own.ids) for each in saved[1:]) == (160 if history_turns else 2)


def test_the_ways_of_a_long_episode_share_their_moves_and_lose_their_loops():
    tree, rng = chain(3000), random.Random(0)
    places = [0]
    for node in tree.nodes[1:]:
        places.append(max(places[-1] + rng.choice([1, 1, -1]), 0))
        node.key, node.turn = places[-1], replace(node.turn, tool_calls=0)
    tree._trace = Trace("0", list(map(str, range(3000))))
    sent = pickle.dumps(findings_of(tree, Start("", 0, 0, 0, 0)))
    assert len(sent) < 200 * 3000
    for name, (visits, way) in list(pickle.loads(sent).states.items())[::50]:
        assert [move.state for move in way] == list(map(str, range(1, int(name) + 1)))
        assert visits == places[:-1].count(int(name))


class Heavy(SumEnv):
    """Each call rewrites the first `data` bytes of an array of 1 MB."""

    def setup(self, task):
        super().setup(task)
        self.array = np.asfortranarray(self.np_random.random((MB // 16, 2)))

    @tool
    def add(self, n: int) -> str:
        """Add."""
        self.array[: self.data // 16] += self.np_random.random()
        return super().add(n)


def test_snapshots_share_what_has_not_changed():
    with TreeSearchEnv(Heavy(16, max_tool_calls=20)) as env:
        env.reset(seed=0)

        def play():
            return [(env.step(tool_call("add", n=1)), env.unwrapped.array.sum(), env.snapshot()) for _ in range(20)]

        played, peak = peak_of(play)
    assert peak < 5 * MB
    for _, total, snapshot in played:
        with snapshot.fork() as fork:
            assert (fork.unwrapped.array.sum(), fork.unwrapped.array.flags.f_contiguous) == (total, True)
            fork.unwrapped.array[:] = 0


def candidates_of(env, memory, **options):
    strategy = Strategy(Budget(4, 2, max_depth=100))
    [tree] = search_of(add_times(8), strategy, snapshot_memory=memory, **options).grow(env, [0])
    assert (len(tree.leaves), len(starting_totals(tree))) == (4, 1)
    return list(tree.selections[0].scores)


@pytest.mark.parametrize(("changed", "memory", "kept"), [(MB, 14, 3), (MB, 0, 1), (16, 14, 8)])
def test_a_rollout_keeps_the_snapshots_that_fit_its_share(changed, memory, kept, caplog):
    optional.warn_once.cache_clear()
    assert len(candidates_of(Heavy(changed, max_tool_calls=9), memory)) == 2 * kept
    assert caplog.text.count("snapshot_memory to keep more") == (kept < 8)


def test_a_sandbox_counts_as_a_megabyte():
    class Boxed(SumEnv):
        def setup(self, task):
            super().setup(task)
            self.sandbox.write_file("state", b"1")

    assert len(candidates_of(Boxed(max_tool_calls=9), 4 * 2.5)) == 2 * 2


def test_which_snapshots_stay_depends_on_no_reward_and_no_timing():
    class Contrary(Heavy):
        def grade(self, task, answer):
            return not super().grade(task, answer)

    kept = candidates_of(Heavy(MB, max_tool_calls=9), 10)
    assert kept == candidates_of(Contrary(MB, max_tool_calls=9), 10, threads=1, lockstep=True)
    assert max(node % 9 for node in kept) > 2  # not simply the first


@pytest.mark.parametrize("memory", [-1, float("nan"), "512", None, True])
def test_a_bad_snapshot_memory_is_refused(memory):
    with pytest.raises(ValueError, match="snapshot_memory must be 0 or more"):
        search_of(add_times(1), snapshot_memory=memory)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "share"), [("equal roads", 0), ("free loop", 2500)])
def test_the_default_has_no_bias_when_memory_is_short(case, share, monkeypatch, caplog):
    class Hoarding(ProcessEnv):
        """The state's size tells which road was taken."""

        def step(self, action):
            self.hoard = self.np_random.bytes(100 if action == "0" else 1000)
            return super().step(action)

    optional.warn_once.cache_clear()
    monkeypatch.setattr(measure, "ProcessEnv", Hoarding)
    monkeypatch.setattr(measure, "TreeSearch", partial(TreeSearch, snapshot_memory=16 * share / MB))
    updates = measure.measure(HAND_MADE[case], Strategy.preset("infotree-unbiased"), 240)
    assert "snapshot_memory" in caplog.text
    assert [update for update in updates if update.is_wrong(measure.bound_for(10))] == []


def test_a_replay_of_a_long_episode_repeats_every_step():
    with TreeSearchEnv(SumEnv(max_tool_calls=1200), fork_by="replay") as env:
        env.reset(seed=0)
        for n in range(1100):
            env.step(tool_call("add", n=n))
        with env.fork() as fork:
            assert fork.unwrapped.total == env.unwrapped.total
