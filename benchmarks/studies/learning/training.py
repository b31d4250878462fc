"""One run of the study, through the real trainer."""

from dataclasses import replace
from typing import Any

import gymnasium

from infotree.envs.adapters import TextEnv
from infotree.executors import LocalExecutor
from infotree.search import GroupAdvantage, Strategy

from ..curves import Run
from ..jobs import Job
from ..paper.remembering import Remembering
from .games import GAMES
from .plan import MODELS


def play(job: Job) -> Job:
    """Train as the job says, and return its learning curve."""
    return {"curve": prepare(job).train()}


def prepare(job: Job) -> Run:
    options = job["options"] | {"seed": job["seed"]}
    envs = make_envs(job["env"], job["part"], options.pop("unseen"))
    if game := GAMES.get(job["env"]):
        options |= {"history_turns": game.history_turns, "state_key": game.state_key}
    strategy = _ablate(options.pop("ablate", None), options)
    return Run(MODELS / job["env"], envs, options, strategy)


def _ablate(part: str | None, options: dict[str, Any]) -> Strategy | None:
    """Take a part out of `infotree-graph`, by a change to `options` or with a strategy in their place."""
    if part == "no merging":
        options["state_key"] = None
    elif part == "no growth":
        options["initial_rollouts"] = options["num_generations"]
    elif part == "no credit":
        del options["graph_prior"], options["scale_rewards"]
        whole = Strategy.preset(options.pop("strategy"), options["num_generations"])
        return replace(whole, estimator=GroupAdvantage(discount=0.95))
    return None


def make_envs(name: str, part: str, unseen: int) -> tuple[Any, Any]:
    """Tuning and the report each have unseen tasks of their own."""
    chosen = range(part == "tune", 2 * unseen, 2)
    if game := GAMES.get(name):
        return TextEnv(game.make(), 100_000), TextEnv(game.make(), chosen)
    executor = LocalExecutor(preload=())
    held_out: Any = gymnasium.make(
        "InfoTree/Practice-v0", executor=Remembering(executor), size=2 * unseen, split="test"
    )
    held_out.unwrapped.tasks = [held_out.unwrapped.tasks[index] for index in chosen]
    return gymnasium.make("InfoTree/Practice-v0", executor=executor, size=4000), held_out
