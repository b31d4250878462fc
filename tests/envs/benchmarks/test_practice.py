import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

from infotree import tool_call
from infotree.envs.benchmarks.practice import RULES
from tests.envs.test_pickling import check_pickling


def play(env, index, instructions):
    env.reset(options={"index": index})
    for instruction in instructions:
        observation = env.step(tool_call("python", code=instruction.code))[0]
    return env.step(rf"\boxed{{{observation.splitlines()[0]}}}")[1]


@pytest.fixture
def env():
    with gym.make("InfoTree/Practice-v0", size=30) as env:
        yield env


def test_it_passes_gymnasiums_checker(env):
    check_env(env.unwrapped)
    check_pickling(env)


def test_following_the_instructions_wins_and_a_wrong_first_choice_loses(env):
    seen = set()
    for index, task in enumerate(env.unwrapped.tasks):
        first, *rest = task.metadata["instructions"]
        assert play(env, index, [first, *rest]) == 1
        assert play(env, index, [first.opposite, *rest]) == -1
        seen |= {(len(rest) + 1, step.rule) for step in (first, *rest)}
    assert {calls for calls, _ in seen} == {3, 4, 5}
    assert {rule for _, rule in seen} == set(range(len(RULES)))


def test_a_right_guess_without_the_calls_loses(env):
    env.reset(options={"index": 0})
    assert env.step(rf"\boxed{{{env.unwrapped.task.answer}}}")[1] == -1


def test_no_test_task_is_a_training_task():
    def series(split):
        tasks = gym.make("InfoTree/Practice-v0", split=split, size=1500).unwrapped.tasks
        return {tuple(step.text for step in task.metadata["instructions"]) for task in tasks}

    assert not series("train") & series("test")


@pytest.mark.parametrize("options", [{"split": "dev"}, {"size": 0}, {"max_tool_calls": 2}, {"data": "x.jsonl"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gym.make("InfoTree/Practice-v0", **options)
