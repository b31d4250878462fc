"""Episodes whose chance of winning after every turn is known exactly."""

import gymnasium

from infotree.agents import Agent, ChatFormat
from infotree.envs.making import EpisodeOptions, ready
from infotree.envs.spaces import AnyText
from infotree.evaluation import evaluate
from tests.agents.scripted import ScriptedPolicy
from tests.train import toys

TOKENIZER = toys.make_tokenizer([*"?ab!,.0123456789"])


class Corridor(gymnasium.Env):
    """The last turn is a number below 100, which wins if it is below `percent(slips)`. A slip is a silent "!"."""

    observation_space = action_space = AnyText()

    def __init__(self, turns, percent):
        self.turns, self.percent = turns, percent

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = self.slips = 0
        return f"{seed}.", {}

    def step(self, action):
        self.turn, self.slips = self.turn + 1, self.slips + (action == "!")
        if self.turn < self.turns:
            return ",", 0.0, False, False, {}
        return "", float(int(action) < self.percent(self.slips)), True, False, {}


def half_unless_it_slips(slips):
    return 0 if slips else 50


def corridor(turns, percent=half_unless_it_slips, tasks=1):
    return ready(Corridor(turns, percent), options=EpisodeOptions(eval_seeds=tasks, max_turns=turns + 1), split="eval")


def _agent(write):
    def turn(context, rng):
        return write(int(context.partition(".")[0]), context.count(",") + 1, rng) + toys.END

    return Agent(ScriptedPolicy(TOKENIZER, turn), ChatFormat(TOKENIZER))


def walker(turns):
    """It never slips, and its last number is uniform."""
    return _agent(lambda seed, turn, rng: rng.choice("ab") if turn < turns else str(rng.randrange(100)))


def save_losses(folder, env, slips_at):
    """Save one loss of each task, which slips wherever `slips_at(seed, turn)` and ends on the worst number."""
    turns = env.unwrapped.max_turns - 1
    evaluate(env, _agent(lambda seed, turn, _: "99" if turn == turns else "!" if slips_at(seed, turn) else "a"), folder)
    return folder
