"""An environment can be pickled at any time, and forks and deep copies still keep its episode."""

import copy
import pickle
import threading

import gymnasium as gym
import pytest

from infotree import tool_call
from infotree.search import TreeSearchEnv
from tests.search.trees import SumEnv


def pickled(env):
    return pickle.loads(pickle.dumps(env))


def check_pickling(env):
    with pickled(env) as other:
        assert other.reset(seed=1)[0] == env.reset(seed=1)[0]


class Locked(SumEnv):
    def __init__(self, bonus, **options):
        self.bonus = bonus
        super().__init__(**options)

    def setup(self, task):
        self.total, self.lock = self.bonus, threading.Lock()


class Holding(SumEnv):
    """It holds another environment, which holds what only a fork or a deep copy can take."""

    def setup(self, task):
        self.inner = SumEnv()
        self.inner.reset(seed=0)
        self.inner.rule = lambda: None


def test_an_episode_of_plain_data_goes_on_in_the_copy():
    env = SumEnv()
    env.reset(seed=0)
    assert pickled(env).step(tool_call("add", n=1)) == env.step(tool_call("add", n=1))


def test_other_state_gives_a_new_environment_with_the_same_arguments_and_settings():
    env = Locked(7, max_tool_calls=2)
    env.cutoff_reward = -3
    env.reset()
    with TreeSearchEnv(env, "replay").blank() as blank, blank.fork() as fork:
        fork.reset()
        other = pickled(pickled(fork.unwrapped))
    with pytest.raises(gym.error.ResetNeeded):
        other.step("Done.")
    assert other.reset()[1]["cutoff_reward"] == -3
    assert (other.step(tool_call("add", n=1))[0], other.max_tool_calls) == ("total=8", 2)


def test_a_maths_environment_with_a_live_sandbox():
    with gym.make("InfoTree/Math-v0", data=[{"problem": "1+1?", "answer": "2"}], executor="local") as env:
        env.reset()
        env.unwrapped.sandbox.write_file("file", b"")
        with pickled(env) as other:
            other.reset()
            assert other.step(tool_call("python", code="print(1 + 1)"))[0] == "2"


@pytest.mark.parametrize("copy_of", [copy.deepcopy, lambda env: TreeSearchEnv(env).fork().unwrapped])
def test_forks_and_deep_copies_keep_the_episode(copy_of):
    env = Holding()
    env.reset()
    inner = copy_of(env).inner
    assert inner is not env.inner
    assert inner.step(tool_call("add", n=1)) == env.inner.step(tool_call("add", n=1))
