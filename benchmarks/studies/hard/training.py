"""One run on a hard task, through the real trainer."""

import json
import random
import tempfile
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer, set_seed

from infotree.agents import ChatFormat
from infotree.demo.warm_start import fine_tune
from infotree.envs.adapters import TextEnv

from ..curves import Run, StopAt
from ..jobs import Job
from ..learning.warm_starts import Episode, examples_of
from . import plan, tasks
from .designs import design
from .tasks import HardTask

_TRAINING_TASKS = 100_000  # so many that no run draws one twice
_OVERSPENT = 1.1  # of its tokens, at which a run is stopped: a model that no longer ends its turns spends them early


def play(job: Job) -> Job:
    """Train as the job says, and return its learning curve and how many tasks the archive holds a win of."""
    options = job["options"] | {"seed": job["seed"]}
    with design(options.pop("design", None)), tempfile.TemporaryDirectory() as folder:
        return _train(job["env"], options, job["part"] == "report", Path(folder))


def _train(name: str, options: dict[str, Any], is_evaluated: bool, folder: Path) -> Job:
    task, steps, seed = tasks.TASKS[name], options["max_steps"], options["seed"]
    options |= {"history_turns": task.game.history_turns, "state_key": task.state_key}
    options |= {"eval_steps": steps // plan.LOOKS, "eval_on_start": True} if is_evaluated else {"eval_strategy": "no"}
    envs = TextEnv(task.game.make(), _TRAINING_TASKS), TextEnv(task.game.make(), range(0, 2 * plan.UNSEEN[name], 2))
    model, solved = task.model, _solve(task, envs[0], options.pop("demonstrations", 0), seed)
    if sft_steps := options.pop("sft_steps", 0):
        model = _fine_tuned(task, list(solved.values()), sft_steps, seed, folder)
    elif solved:
        options["demonstrations"] = _transcripts(solved, folder / "expert.jsonl")
    run = Run(model, envs, options)
    run.trainer.add_callback(StopAt(_OVERSPENT * steps * options["tokens_per_step"], is_evaluated))
    curve = run.train()
    if "demonstrations" in options and run.steps[0]["archive/solved"] < len(solved):
        raise ValueError("Some of the solver's demonstrations did not reach the archive.")
    curve = (curve + curve[-1:] * plan.LOOKS)[: plan.LOOKS + 1] if is_evaluated else _curve_of_training(run)
    return {"curve": curve, "solved": int(run.steps[-1].get("archive/solved", 0))}


def _curve_of_training(run: Run) -> list[dict[str, float]]:
    """Return the success in each third of the steps. Every drawn task is new, so this is an evaluation for free."""
    ends = [len(run.steps) * look // plan.LOOKS for look in range(plan.LOOKS + 1)]
    thirds = {end: [log["success_rate"] for log in run.steps[start:end]] for start, end in pairwise(ends)}
    # A step whose trees are all restarts has no success rate.
    return [run.point(end, fmean([r for r in rates if r is not None] or [0])) for end, rates in thirds.items()]


def _solve(task: HardTask, env: TextEnv, count: int, seed: int) -> dict[str, Episode]:
    """Return the solver's episodes on training tasks that the seed picks, by their ids."""
    episodes = {}
    for index in random.Random(seed).sample(range(len(env.tasks)), count):
        env.reset(options={"index": index})
        moves = task.solve(env.env)
        opening, _ = env.reset(options={"index": index})
        episodes[env.tasks[index].id] = opening, [(move, env.step(move)[0], [move]) for move in moves]
    return episodes


def _transcripts(episodes: dict[str, Episode], path: Path) -> Path:
    with path.open("w") as file:
        for task_id, (_, turns) in episodes.items():
            messages = [{"role": "assistant", "content": move} for move, _, _ in turns]
            print(json.dumps({"task_id": task_id, "messages": messages}), file=file)
    return path


def _fine_tuned(task: HardTask, episodes: list[Episode], steps: int, seed: int, folder: Path) -> Path:
    set_seed(seed)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(task.model), AutoTokenizer.from_pretrained(task.model)
    chat = ChatFormat(tokenizer)
    examples = [each for episode in episodes for each in examples_of(task.game, episode, 0.0, tokenizer, chat)]
    fine_tune(model, examples, steps, random.Random(seed))
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
