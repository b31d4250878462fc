"""What an environment says about wins, settings and prompts is neither changed by a wrapper nor silently ignored."""

import functools
import logging
from decimal import Decimal

import gymnasium as gym
import pytest

from infotree import tool_call
from infotree.envs import optional
from infotree.envs.adapters import TextEnv
from infotree.envs.making import ready
from tests.agents.families import tokenizer_of
from tests.agents.scripted import EchoEnv, play

TOKENIZER, END = tokenizer_of("smollm2"), "<|im_end|>"
CALL = tool_call("python", code="1")


def last_turn(env, *turns):
    return play(TOKENIZER, [turn + END for turn in turns], env)[0].leaves[0].turn


@pytest.mark.parametrize("shift", [2, -2])
@pytest.mark.parametrize(("turn", "reward", "wins"), [("42", 1, True), ("41", -1, False), (CALL, -1, False)])
def test_a_wrapper_changes_the_reward_and_never_the_verdict(shift, turn, reward, wins):
    ended = last_turn(gym.wrappers.TransformReward(EchoEnv(max_tool_calls=0), lambda r: r + shift), turn)
    assert (ended.reward, ended.is_win) == (reward + shift, wins)


def test_an_episode_that_a_wrapper_cuts_off_is_no_win_whatever_it_was_paid():
    ended = last_turn(gym.wrappers.TimeLimit(gym.wrappers.TransformReward(EchoEnv(), lambda r: r + 2), 1), CALL)
    assert (ended.ending, ended.reward, ended.is_win) == ("truncated", 2, False)


class Game(gym.Env):
    def __init__(self, observation="Your move.", **info):
        self.observation, self.info = observation, info

    def reset(self, *, seed=None, options=None):
        return self.observation, dict(self.info)

    def step(self, action):
        return "", 0.0, True, False, {}


def test_a_game_without_a_verdict_warns_that_its_wins_follow_the_wrapper(caplog):
    optional.warn_once.cache_clear()
    shifted = gym.wrappers.TransformReward(Game(), lambda r: r + 2)
    with caplog.at_level(logging.WARNING):
        assert not last_turn(TextEnv(shifted, win_reward=3), "a").is_win
        assert not caplog.messages
        last_turn(TextEnv(shifted), "a")
    assert "Set win_reward" in caplog.text


@pytest.mark.parametrize("base", [EchoEnv, Game])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("fork_by", value) for value in ("Root", " replay", "rot", "root_only", ("root",))),
        *(("cutoff_reward", value) for value in ("-5", (-5,), float("nan"), Decimal(-5), False)),
        ("win_reward", "0.5"),
        ("shared_luck", "True"),
        ("uses_global_random", 0),
    ],
)
def test_a_mistyped_setting_is_refused_before_a_run(base, name, value):
    with pytest.raises(ValueError, match=f"Mistyped.{name} must be"):
        ready(type("Mistyped", (base,), {name: value}))


def test_a_mistyped_setting_is_refused_without_a_run_too():
    talkative = {"max_turns": "3", "user_reply": lambda self, task, message: "Go on."}
    for members in ({"cutoff_reward": "-5"}, talkative):
        with pytest.raises(ValueError, match="must be a"):
            type("Mistyped", (EchoEnv,), members)().reset()


def test_the_options_value_in_place_of_a_state_key_method_is_refused():
    with pytest.raises(ValueError, match="state_key must be a method"):
        optional.method(type("Mistyped", (EchoEnv,), {"state_key": "observation"})(), "state_key")


SYSTEM, MOVE = {"role": "system", "content": "Be terse."}, {"role": "user", "content": "Your move."}
SHOT = [{"role": "user", "content": "Example."}, {"role": "assistant", "content": "left"}]


@pytest.mark.parametrize(
    ("observation", "given", "seen"),
    [
        ("Your move.", [SYSTEM], [SYSTEM, MOVE]),
        ("Your move.", [SYSTEM, MOVE], [SYSTEM, MOVE]),
        ("", [SYSTEM, MOVE], [SYSTEM, MOVE]),
        ("Your move.", [SYSTEM, *SHOT], [SYSTEM, *SHOT, MOVE]),
        ("Your move.", ["a log of the game's own"], [MOVE]),
    ],
)
def test_the_messages_of_a_text_environment_reach_the_model(observation, given, seen):
    tree, _ = play(TOKENIZER, ["a" + END], TextEnv(Game(observation, messages=given)))
    wanted = TOKENIZER.apply_chat_template(seen, add_generation_prompt=True, tokenize=False)
    assert TOKENIZER.decode(tree.prompt_ids) == wanted


def test_messages_that_cannot_be_shown_are_named(caplog):
    optional.warn_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        assert TextEnv(Game(messages=[{"role": "narrator", "content": "Once."}])).reset()[0] == "Your move."
    assert 'does not see the info["messages"] of Game' in caplog.text


def test_a_setting_may_be_computed():
    env = type("Paying", (EchoEnv,), {"fork_by": functools.cached_property(lambda self: "root")})()
    assert optional.setting(env, "fork_by") == "root"
