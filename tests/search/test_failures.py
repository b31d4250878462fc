"""Failures that are ours never become a reward, and leave nothing behind."""

import itertools
import os
import signal
import threading
import time

import psutil
import pytest

from infotree import tool, tool_call
from infotree.envs.tools import PythonTool
from infotree.errors import ForkError, InfrastructureError, SandboxError, SandboxLostError
from infotree.executors.base import Executor, Sandbox, Snapshot
from infotree.executors.local import LocalExecutor
from infotree.search import Budget, Strategy
from tests.search.trees import SumEnv, add_times, search_of, starting_totals


class Watched(Executor):
    """A real executor that tells `hook(event, calls)` of each fork, snapshot and run. The hook may raise.

    It keeps all that it hands out, so that the garbage collector cannot close what the search forgot.
    """

    def __init__(self, executor, hook):
        self.executor, self.hook, self.open = executor, hook, set()

    def start(self):
        return Handle(self, self.executor.start(), 0)

    def check(self):
        self.executor.check()

    def close(self):
        for handle in list(self.open):
            handle.close()


class Handle(Sandbox, Snapshot):
    def __init__(self, owner, inner, calls):
        self.owner, self.inner, self.calls = owner, inner, calls
        owner.open.add(self)

    def run(self, language, code, timeout):
        self.owner.hook("run", self.calls)
        self.calls += "total" in code
        return self.inner.run(language, code, timeout)

    def write_file(self, path, data):
        self.inner.write_file(path, data)

    def read_file(self, path):
        return self.inner.read_file(path)

    def snapshot(self):
        self.owner.hook("snapshot", self.calls)
        return Handle(self.owner, self.inner.snapshot(), self.calls)

    def fork(self):
        self.owner.hook("fork", self.calls)
        return Handle(self.owner, self.inner.fork(), self.calls)

    def close(self):
        self.inner.close()
        self.owner.open.discard(self)


class SandboxSumEnv(PythonTool, SumEnv):
    def setup(self, task):
        self.sandbox.run("python", "import random; t = random.randrange(10**6)", 10)

    @tool
    def add(self, n: int) -> str:
        """Add.

        Args:
            n: How much.
        """
        return self.python(f"t += {n}; print(f'total={{t}}')")

    def grade(self, task, answer):
        return self.python("t % 2") == "0"


@pytest.fixture(scope="module")
def local():
    with LocalExecutor(preload=()) as executor:
        executor.check()
        yield executor


def descendants():
    return {process.pid for process in psutil.Process().children(recursive=True)}


@pytest.fixture
def env_with(local):
    """Makes the environment, and afterwards checks that no sandbox, snapshot, process or thread is left."""
    before, watched = descendants(), Watched(local, None)

    def make(hook):
        watched.hook = hook
        return SandboxSumEnv(executor=watched)

    with watched:
        yield make
        assert not watched.open
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("infotree_")]
    # Killed processes take a moment to go, and one listing can miss a process whose parent exits meanwhile.
    deadline, empty_listings = time.monotonic() + 10, 0
    while empty_listings < 3:
        left = descendants() - before
        assert not left or time.monotonic() < deadline
        empty_listings = 0 if left else empty_listings + 1
        time.sleep(0.02)


def failing(event, calls, error, times):
    """A hook that raises at these occurrences, counted from 1, of an event in a sandbox that has had `calls` calls."""
    count = itertools.count(1)

    def hook(*happened):
        if happened == (event, calls) and next(count) in times:
            raise error

    return hook


def test_branches_of_the_real_sandbox_share_the_set_up_and_nothing_after_it(env_with):
    [tree] = search_of(add_times(2), Strategy(Budget(6, 2))).grow(env_with(lambda *event: None), [0])
    assert (len(tree.leaves), len(starting_totals(tree)), tree.errors) == (6, 1, [])


@pytest.mark.parametrize("error", [ForkError("differs"), SandboxError("died")])
def test_when_the_second_of_three_forks_fails_another_node_fills_the_budget(env_with, error):
    env = env_with(failing("fork", 1, error, {2}))
    [tree] = search_of(add_times(1), Strategy(Budget(5, 2, rollouts_per_node=3))).grow(env, [0])
    first, second = tree.selections
    assert (len(tree.leaves), tree.dropped, len(tree.errors)) == (5, 0, 1)
    assert first.chosen[0] not in second.scores
    assert [len(tree.nodes[s.chosen[0]].children) for s in tree.selections] == [3, 2]


def test_a_rollout_whose_start_was_given_up_returns_to_the_budget(env_with):
    hooks = failing("fork", 1, ForkError("differs"), {2}), failing("run", 1, SandboxError("died"), {3})
    env = env_with(lambda *event: [hook(*event) for hook in hooks])
    [tree] = search_of(add_times(1), Strategy(Budget(4, 2))).grow(env, [0])
    assert (len(tree.leaves), tree.dropped, len(tree.errors)) == (4, 0, 2)


@pytest.mark.parametrize("event", ["fork", "snapshot"])
def test_the_root_fills_the_budget_when_no_node_can_be_forked(env_with, event):
    env = env_with(failing(event, 1, ForkError("differs"), range(100)))
    [tree] = search_of(add_times(1), Strategy(Budget(4, 2))).grow(env, [0])
    assert (len(tree.leaves), len(tree.root.children), tree.dropped) == (4, 4, 0)


def test_a_root_whose_host_is_lost_is_set_up_again(env_with):
    env = env_with(failing("fork", 0, SandboxLostError("gone"), {3}))
    [tree] = search_of(add_times(1), Strategy.preset("flat", 6), threads=1).grow(env, [0])
    assert (len(tree.leaves), tree.dropped) == (6, 0)
    assert len(starting_totals(tree)) == 2  # the sandbox drew its own number again, once for all later rollouts
    for leaf in tree.leaves:
        total = int(tree.path(leaf)[-2].turn.observation.removeprefix("total="))
        assert leaf.turn.reward == (-1 if total % 2 else 1)


def test_a_lost_root_that_comes_back_different_gives_no_leaf(env_with):
    class Telling(SandboxSumEnv):
        def reset(self, **options):
            observation, info = super().reset(**options)
            return f"{observation} It starts at {self.python('t')}.", info

    env = Telling(executor=env_with(failing("fork", 0, SandboxLostError("gone"), range(3, 100))).executor)
    [tree] = search_of(add_times(1), Strategy.preset("flat", 4), threads=1).grow(env, [0])
    assert (len(tree.leaves), tree.dropped, len(starting_totals(tree))) == (2, 2, 1)
    assert "a different start" in tree.errors[-1]


def test_a_bug_in_the_second_of_three_forks_ends_the_search(env_with):
    env = env_with(failing("fork", 1, ZeroDivisionError(), {2}))
    with pytest.raises(ZeroDivisionError):
        search_of(add_times(1), Strategy(Budget(5, 2, rollouts_per_node=3))).grow(env, [0])


def test_ctrl_c_while_an_expansion_runs_its_tools(env_with):
    expansion = threading.Event()
    first = threading.Lock()

    def hook(event, calls):
        if event == "fork" and calls:
            expansion.set()
        if event == "run" and expansion.is_set() and first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)

    def write(context, rng):
        if expansion.is_set():
            return tool_call(
                "python", code="import subprocess, time; subprocess.Popen(['sleep', '60']); time.sleep(0.2)"
            )
        return add_times(1)(context, rng)

    with pytest.raises(KeyboardInterrupt):
        search_of(write, Strategy(Budget(6, 3))).grow(env_with(hook), [0, 1])


def test_ctrl_c_while_an_expansion_is_sampled(env_with):
    turns = itertools.count()

    def write(context, rng):
        if next(turns) == 7:
            raise KeyboardInterrupt
        return add_times(1)(context, rng)

    with pytest.raises(KeyboardInterrupt):
        search_of(write, Strategy(Budget(6, 3))).grow(env_with(lambda *event: None), [0])


def flaky(method, fails, error=InfrastructureError):
    """An environment whose method raises when `fails(env, its number of calls so far in all forks)`."""
    count = itertools.count(1)

    class Flaky(SumEnv):
        pass

    def fail_or_run(self, *args):
        if fails(self, next(count)):
            raise error("the service is down")
        return getattr(SumEnv, method)(self, *args)

    setattr(Flaky, method, fail_or_run)
    return Flaky()


@pytest.mark.parametrize("method", ["setup", "step", "grade"])
def test_a_retry_samples_the_same_turns_again(method):
    search = search_of(add_times(2), Strategy.preset("flat", 4))
    [sound] = search.grow(SumEnv(), [0])
    [tree] = search.grow(flaky(method, lambda env, n: n <= 2), [0])
    assert sorted(map(tree.tokens, tree.leaves)) == sorted(map(sound.tokens, sound.leaves))
    assert (tree.dropped, tree.errors) == (0, ["InfrastructureError: the service is down"] * 2)


def test_a_rollout_that_fails_three_times_is_dropped_and_counted():
    search = search_of(add_times(1), Strategy.preset("flat", 8))
    [sound] = search.grow(SumEnv(), [0])
    losses = sum(leaf.turn.reward < 0 for leaf in sound.leaves)
    [tree] = search.grow(flaky("grade", lambda env, n: env.total % 2), [0])
    assert 0 < losses < 8
    assert (tree.dropped, len(tree.errors), len(tree.nodes)) == (losses, 3 * losses, 1 + 2 * (8 - losses))
    assert {(leaf.turn.reward, leaf.advantage) for leaf in tree.leaves} == {(1, 0)}


@pytest.mark.parametrize("method", ["setup", "grade"])
def test_a_task_that_always_fails_costs_only_its_own_tree(method):
    trees = search_of(add_times(1)).grow(flaky(method, lambda env, n: env.task.id == "task-1"), range(3))
    assert [(len(tree.leaves), tree.dropped) for tree in trees] == [(16, 0), (0, 16), (16, 0)]


@pytest.mark.parametrize("method", ["setup", "grade"])
def test_it_raises_when_every_rollout_fails(method):
    with pytest.raises(InfrastructureError, match=r"Every rollout .* the service is down"):
        search_of(add_times(1)).grow(flaky(method, lambda env, n: True), [0, 1])


def test_a_bug_in_the_grader_is_neither_retried_nor_a_reward():
    with pytest.raises(KeyError):
        search_of(add_times(1)).grow(flaky("grade", lambda env, n: n == 1, KeyError), [0])


def test_an_eager_pool_spends_its_budget_through_failures(env_with):
    env = env_with(failing("run", 1, SandboxError("It broke."), range(1, 200, 3)))
    trees = search_of(add_times(2), Strategy.preset("infotree-pooled", 6), eager=True).grow(env, range(3))
    assert sum(tree.spent for tree in trees) == 18
    assert any(tree.errors for tree in trees)
    assert all(len(starting_totals(tree)) <= 1 for tree in trees)
