"""Forks of state that cannot be copied, and of steps that must not be repeated."""

import itertools
import threading

import pytest

from infotree import tool_call
from infotree.envs.making import EpisodeOptions, ready
from infotree.errors import ForkError, InfrastructureError
from infotree.search import Strategy, TreeSearchEnv
from infotree.search.strategies.presets import PRESETS
from tests.search.trees import SumEnv, add_times, search_of, starting_totals


class Locked(SumEnv):
    fork_by = "replay"

    def setup(self, task):
        super().setup(task)
        self.lock = threading.Lock()

    def close(self):
        if self.data is not None:
            self.data.append("closed")


def add(env, n):
    return env.step(tool_call("add", n=n))[0]


def test_a_replay_reaches_the_same_state_even_without_a_seed():
    env = TreeSearchEnv(Locked())
    env.reset()
    add(env, 1)
    with env.snapshot() as snapshot:
        later = add(env, 2)
        assert add(snapshot.fork(), 2) == later
        env.restore(snapshot)
        assert add(env.fork(), 2) == add(env, 2) == later


def test_a_replay_that_differs_raises_and_is_closed():
    ticks, closed = itertools.count(), []
    env = TreeSearchEnv(type("Clock", (Locked,), {"add": lambda self, n: next(ticks)})(closed))
    env.reset()
    add(env, 1)
    with pytest.raises(ForkError, match=r"step 1: \('1'.*not \('0'"):
        env.fork()
    assert closed == ["closed"]


def test_an_episode_that_was_not_seen_whole_is_not_replayed():
    (inner := Locked()).reset()
    with pytest.raises(ForkError, match="began before"):
        TreeSearchEnv(inner).fork()
    [tree] = search_of(add_times(2)).grow(inner, [0])  # which resets its own
    assert len(tree.leaves) == 16


def test_a_tree_forks_below_its_root_by_replay():
    env = ready(type("Theirs", (Locked,), {"fork_by": "copy"})(), options=EpisodeOptions(fork_by="replay"))
    [tree] = search_of(add_times(3)).grow(env, [0])
    assert all(selection.chosen != [0] for selection in tree.selections)
    assert (len(tree.leaves), len(starting_totals(tree)), tree.errors) == (16, 1, [])


class MadeOnce(SumEnv):
    fork_by = "replay"

    def __init__(self):
        self.lock = threading.Lock()
        super().__init__()


def test_what_only_the_constructor_makes_needs_a_factory():
    with pytest.raises(TypeError, match=r"MadeOnce\.lock cannot be copied.*function that makes"):
        search_of(add_times(1)).grow(ready(MadeOnce()), [0])
    [tree] = search_of(add_times(2)).grow(ready(MadeOnce), [0])
    assert (len(tree.leaves), len(starting_totals(tree))) == (16, 1)


class Payments(SumEnv):
    fork_by = "root"

    def add(self, n):
        self.data.append(n)
        if n < 100:
            raise InfrastructureError("the bank is down")
        return super().add(n)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow_after_first
def test_no_step_is_repeated_by_a_fork_or_a_retry(preset):
    paid = []
    env = ready(Payments(paid), options=EpisodeOptions(fork_by="replay"))  # which cannot lift the ban
    trees = search_of(add_times(2), Strategy.preset(preset, 8)).grow(env, [0, 1, 2, 3] * 2)
    assert all(len(node.children) <= 1 for tree in trees for node in tree.nodes[1:])
    failed = sum(n < 100 for n in paid)
    assert failed == sum(tree.dropped for tree in trees) > 0
    assert len(paid) <= 2 * sum(tree.spent for tree in trees)


def test_such_an_episode_forks_only_at_its_start():
    env = TreeSearchEnv(Payments([]))
    env.reset()
    assert add(env.fork(), 500) == add(env, 500)
    with pytest.raises(ForkError, match="never repeated"):
        env.fork()
    with pytest.raises(ValueError, match="copy, replay, root"):
        TreeSearchEnv(SumEnv(), fork_by="clone")
