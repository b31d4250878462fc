"""A fork is an exact copy, and then each rollout draws luck of its own."""

import functools
import random
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch

from infotree import Task, ToolEnv, tool, tool_call
from infotree.envs.making import EpisodeOptions, ready
from infotree.evaluation import evaluate
from infotree.search import Strategy, TreeSearchEnv, load_trees
from tests.search.trees import search_of


@dataclass(slots=True)
class Slotted:
    generator: random.Random

    def __call__(self):
        return self.generator.random()


def closure(generator):
    return lambda: generator.random()


# Each makes, from the environment, a function that draws a number.
SOURCES = {
    "np_random": lambda env: lambda: env.np_random.random(),
    "bound method": lambda env: np.random.default_rng(1).random,
    "built-in method": lambda env: random.Random(1).random,
    "legacy": lambda env: np.random.RandomState(1).rand,
    "legacy on PCG64": lambda env: np.random.RandomState(np.random.PCG64(1)).rand,
    "spawned": lambda env: lambda: env.np_random.spawn(1)[0].random(),
    "set": lambda env: functools.partial(lambda held: next(iter(held)).random(), {random.Random(1)}),
    "array": lambda env: functools.partial(lambda held: held[0].random(), np.array([random.Random(1)])),
    "closure": lambda env: closure(random.Random(1)),
    "slot": lambda env: Slotted(random.Random(1)),
    "nested": lambda env: functools.partial(
        lambda d: d["a"][0].rng.random(), {"a": [SimpleNamespace(rng=random.Random(1))]}
    ),
    "torch": lambda env: functools.partial(lambda g: torch.rand(1, generator=g).item(), torch.Generator()),
    "global": lambda env: random.random,
    "numpy global": lambda env: lambda: np.random.random(),
}


class Dice(ToolEnv):
    """Each roll shows the number that `setup` drew, and a new one."""

    def load_tasks(self):
        self.uses_global_random = "global" in self.data
        return [Task("dice", "Roll.")]

    def setup(self, task):
        self.draw = SOURCES[self.data](self)
        self.dealt = self.draw()

    @tool
    def roll(self) -> str:
        """Roll."""
        return f"rolled {self.dealt} {self.draw()}"

    def grade(self, task, answer):
        return True


def roll_thrice(context, rng):
    return tool_call("roll") if context.count("rolled") < 3 else "Done."


def grow(env, seed=0):
    [tree] = search_of(roll_thrice, Strategy.preset("infotree-unbiased", 8, initial_rollouts=2)).grow(env, [0], seed)
    assert not tree.errors  # a replay that drew differently would be one
    return tree


def rolls(tree):
    return [node.turn.observation.split()[1:] for node in tree.nodes if node.turn.observation]


@pytest.mark.parametrize("fork_by", ["copy", "replay", "root"])
@pytest.mark.parametrize("source", SOURCES)
def test_no_two_rollouts_share_a_draw_but_all_share_what_reset_drew(source, fork_by):
    tree = grow(TreeSearchEnv(Dice(source), fork_by))
    dealt, drawn = zip(*rolls(tree), strict=True)
    assert len(set(dealt)) == 1
    assert len(set(drawn)) == len(drawn) > 8
    assert any(len(node.children) > 1 for node in tree.nodes[1:]) == (fork_by != "root")
    assert rolls(grow(TreeSearchEnv(Dice(source), fork_by))) == rolls(tree)


@pytest.mark.parametrize("fork_by", ["copy", "replay"])
def test_a_fork_is_exact_also_after_a_reseed(fork_by):
    with TreeSearchEnv(Dice("np_random"), fork_by) as env:
        env.reset(seed=0)
        for seed in (1, 2):
            env.step(tool_call("roll"))
            env.reseed(seed)
        with env.fork() as fork, env.fork() as other:
            other.reseed(3)
            assert fork.step(tool_call("roll"))[0] == env.step(tool_call("roll"))[0] != other.step(tool_call("roll"))[0]


def test_shared_luck_keeps_one_stream():
    declared = type("Shared", (Dice,), {"shared_luck": True})("np_random")
    wrapped = type("Sharing", (gym.Wrapper,), {"shared_luck": True})(Dice("np_random"))
    for env in (declared, wrapped, ready(Dice("np_random"), options=EpisodeOptions(shared_luck=True))):
        assert len({drawn for _, drawn in rolls(grow(env))}) == 3


def test_a_generator_that_forks_share_is_left_alone():
    env = type("Sharing", (Dice,), {"shared_attributes": ("common",)})("np_random")
    env.common = random.Random(5)
    grow(env)
    assert env.common.random() == random.Random(5).random()


def test_a_generator_beside_something_uncopyable_is_found():
    class Locked(Dice):
        fork_by = "replay"

        def setup(self, task):
            game = SimpleNamespace(lock=threading.Lock(), rng=random.Random(1))
            self.draw, self.dealt = lambda: game.rng.random(), 0

    drawn = [each for _, each in rolls(grow(Locked("closure")))]
    assert len(set(drawn)) == len(drawn) > 8


class Coin(gym.Env):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return "Toss.", {}

    def step(self, action):
        return str(self.np_random.random()), 0.0, True, False, {}


@pytest.mark.parametrize(("shared", "distinct"), [(None, 4), (True, 1)])
def test_the_samples_of_an_evaluation_differ_in_luck(shared, distinct, tmp_path):
    env = ready(Coin(), options=EpisodeOptions(eval_seeds=1, shared_luck=shared), split="eval")
    evaluate(env, search_of(lambda *_: "Heads.").agent, tmp_path, samples=4)
    assert len({tree.leaves[0].turn.observation for tree in load_trees(tmp_path / "episodes.jsonl")}) == distinct


def test_a_textarena_game_deals_one_board_and_then_other_tiles():
    env = ready(gym.make("InfoTree/TextArena-v0", game="2048-v0"), options=EpisodeOptions(max_turns=3))
    [tree] = search_of(
        lambda text, _: ["[Left]", "[Down]"][text.count("<|im_start|>assistant") % 2], Strategy.preset("flat", 8)
    ).grow(env, [0])
    assert len({tree.transcript(leaf) for leaf in tree.leaves}) > 4
