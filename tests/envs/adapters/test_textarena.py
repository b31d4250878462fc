import random
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import textarena
from gymnasium.utils.env_checker import check_env

from infotree.envs.making import ready
from infotree.errors import InfrastructureError, MissingExtraError
from infotree.search import TreeSearchEnv
from tests.envs.adapters.games import no_downloads  # noqa: F401
from tests.envs.test_pickling import check_pickling

SLIDES = ["[left]", "[down]", "[right]", "[up]"] * 8


def make(game, **kwargs):
    return gym.make("InfoTree/TextArena-v0", game=game, **kwargs)


def started(game, seed=0, **kwargs):
    env = TreeSearchEnv(make(game, **kwargs))
    env.reset(seed=seed)
    return env


def alone(game, seed, moves):
    """The bare game after these moves."""
    env = textarena.make(game)
    env.reset(num_players=1, seed=seed)
    for move in moves:
        env.step(move)
    return env


def test_it_keeps_gymnasiums_contract():
    check_env(make("GuessTheNumber-v0").unwrapped, skip_render_check=True)
    check_pickling(make("GuessTheNumber-v0"))


def test_an_observation_is_only_what_is_new_and_a_win_comes_at_the_end():
    env, secret = make("GuessTheNumber-v0"), alone("GuessTheNumber-v0", 3, []).game_number
    assert "Guess The Number" in env.reset(seed=3)[0]
    assert env.step(f"I say [{secret - 1}]") == ("The target number is higher.", 0, False, False, {})
    assert env.step(str(secret + 1)) == ("The target number is lower.", 0, False, False, {})  # brackets are added
    assert env.step(f"[{secret}]")[1:] == (1, True, False, {"is_success": True})
    with pytest.raises(gym.error.ResetNeeded):
        env.step("[1]")


def test_partial_credit_is_no_win_and_the_secret_stays_untold():
    env, secret = started("GuessTheNumber-v0", 3, max_turns=1), alone("GuessTheNumber-v0", 3, []).game_number
    env.step(f"[{secret - 2}]")
    observation, reward, terminated, _, info = env.step(f"[{secret - 1}]")
    assert 0 < reward < 1
    assert (terminated, info) == (True, {"is_success": False})
    assert str(secret) not in observation


@pytest.mark.parametrize("in_threads", [False, True])
def test_two_games_and_a_fork_each_play_as_alone_and_leave_the_global_generators_be(in_threads):
    boards = [alone("2048-v0", seed, SLIDES).state.game_state["board"] for seed in (1, 2, 1)]
    assert boards[0] != boards[1]
    before = random.getstate(), np.random.get_state()[1].tolist()
    envs = [started("2048-v0", 1), started("2048-v0", 2)]
    for env in envs:
        env.step(SLIDES[0])
    envs.append(envs[0].fork())
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(3 if in_threads else 1) as pool:
            for move in SLIDES[1:]:
                list(pool.map(lambda env, move=move: env.step(move), envs))
    finally:
        sys.setswitchinterval(interval)
    assert [env.unwrapped.env.state.game_state["board"] for env in envs] == boards
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before


def test_a_fork_deals_a_seed_as_its_source_does():
    env = started("Secretary-v0")  # it holds a method of the global generator, which a fork copies
    assert env.fork().reset(seed=5) == env.reset(seed=5) != env.reset(seed=6)


@pytest.mark.parametrize("move", ["", "no move", "[1] [2]", "[]", "\ud800 {0} %s"])
def test_an_odd_move_does_what_the_game_does(move):
    env, bare = started("GuessTheNumber-v0", 3), alone("GuessTheNumber-v0", 3, [move] * 3)
    steps = [env.step(move)]
    while not steps[-1][2]:
        steps.append(env.step(move))
    assert len(steps) == (3 if move == "[1] [2]" else 2)
    assert "invalid move" in steps[-2][0]
    assert steps[-1][1] == bare.close()[0][0]


def test_a_number_too_long_for_python_is_an_invalid_move():
    assert "invalid move" in started("GuessTheNumber-v0").step(f"[{'9' * 5000}]")[0]


@pytest.mark.parametrize("game", ["Cryptarithm-v0", "Slitherlink-v0", "ThreeCardMonte-v0"])
def test_games_that_swap_reward_and_reason_end_with_the_number(game):
    rewards, players = alone(game, 0, ["?", "?"]).close()
    env = started(game)
    assert env.step("?")[0].startswith(f"You attempted an invalid move. Reason: {rewards[0]}")
    assert f"Invalid Move: {env.fork().step('?')[1]}" == players[0]["reason"]


def test_a_solved_fifteen_puzzle_wins():
    env = started("FifteenPuzzle-v0")
    env.unwrapped.env.board[:] = [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12], [13, 14, None, 15]]
    assert env.step("[left]")[1:] == (1, True, False, {"is_success": True})


def test_word_lists_are_shared_and_the_board_is_not():
    env = started("Crosswords-v0")
    game, copied = env.unwrapped.env, env.fork().unwrapped.env
    env.reset(seed=1)
    assert copied.word_data is game.word_data is env.unwrapped.env.word_data
    assert copied.state.game_state["board"] == game.state.game_state["board"]
    assert copied.state.game_state["board"] is not game.state.game_state["board"]


def test_a_run_names_it_for_the_game_and_gives_it_seeds():
    env = ready(lambda: make("TowerOfHanoi-v0", num_disks=1))
    env.reset(options={"index": 2})
    info = env.step("[A C]")[-1]
    assert (env.env_name, info["task_id"], info["is_success"]) == ("TowerOfHanoi-v0", "seed-1000002", True)


def test_a_failure_of_the_games_hosted_model_is_never_a_reward(monkeypatch):
    def down(prompt):
        raise ConnectionError("no route")

    monkeypatch.setattr(textarena.agents, "OpenRouterAgent", lambda **_: down)
    with pytest.raises(InfrastructureError, match=r"GuessWho-v0 failed.*no route"):
        started("GuessWho-v0").step("Is it a man?")


def test_bandit_warns_of_its_reward(caplog):
    make("Bandit-v0")
    assert "a worse choice earns more" in caplog.text


@pytest.mark.parametrize(
    ("game", "kwargs", "kind", "message"),
    [
        ("TicTacToe-v0", {}, ValueError, "several players"),
        ("Snake-v0", {}, ValueError, "several players"),
        ("Sokobam-v0", {}, ValueError, "such as 'Sokoban-v0', not 'Sokobam-v0'"),
        (None, {}, ValueError, "game must be"),
        ("Hangman-v0", {}, FileNotFoundError, "nltk.downloader words"),
        ("Klondike-v0", {}, ImportError, "cannot read TextArena's code"),
        ("2048-v0", {"sides": 3}, TypeError, "sides"),
    ],
)
def test_bad_input_names_its_cause(game, kwargs, kind, message):
    with pytest.raises(kind, match=message):
        make(game, **kwargs)


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "textarena", None)
    with pytest.raises(MissingExtraError, match=r"infotree\[textarena\]"):
        make("2048-v0")
