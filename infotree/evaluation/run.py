"""Plays every task of an environment some number of times, with the loop that training uses."""

import hashlib
import json
import logging
import math
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from infotree import storage
from infotree.agents.loop import AgentLike
from infotree.envs import pictures
from infotree.envs.making import ready
from infotree.envs.task_env import Task
from infotree.errors import InfrastructureError
from infotree.evaluation.agent_fingerprints import agent_fingerprint, model_fingerprint
from infotree.evaluation.fingerprints import env_fingerprint
from infotree.evaluation.log import EpisodeLog, open_log, write_json
from infotree.evaluation.recipes import Recipe
from infotree.evaluation.summary import Outcome, summarise
from infotree.search.scheduler import TreeSearch, tree_seeds
from infotree.search.strategies.budgets import Budget
from infotree.search.strategies.strategy import Strategy
from infotree.search.tree import Tree

logger = logging.getLogger(__name__)

_FAILURES_IN_A_ROW = 20  # after this many different tasks fail in a row, assume that a service is down


def evaluate(
    env: Any,
    agent: AgentLike,
    output_dir: str | os.PathLike[str],
    samples: int = 1,
    *,
    seed: int = 0,
    concurrency: int = 16,
    limit: int | None = None,
    settings: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Measure an agent on an environment, and return the summary, which is also written to `summary.json`.

    Episodes that are already in `output_dir` are not run again, so a second call resumes the first.

    Args:
        env: A `ToolEnv` or any text environment, or its id, or a function that makes one.
        agent: An `Agent` or `ServerAgent`.
        output_dir: The folder for the summary and the transcripts.
        samples: Episodes of each task. A later run may ask for more.
        seed: The random seed.
        concurrency: Episodes that run at once.
        limit: Use only this many of the first tasks.
        settings: Anything else that decides the results, such as the model. Resuming with other settings is an error,
            as it is after a change to the environment's or the agent's arguments, the tasks or the weights.
    """
    return run_evaluation(env, agent, Path(output_dir), samples, seed, concurrency, limit, settings, Recipe.of(env))


def run_evaluation(
    env: Any,
    agent: AgentLike,
    folder: Path,
    samples: int,
    seed: int,
    concurrency: int,
    limit: int | None,
    settings: dict[str, Any] | None,
    recipe: Recipe | None,
    loaded_from: str | None = None,
) -> dict[str, Any]:
    """Do the work of `evaluate`. The command knows more than a program: the recipe, and the files of the model."""
    if not hasattr(getattr(env, "unwrapped", None), "tasks"):
        env = ready(env, split="eval")
    inner: Any = env.unwrapped
    if not all(1 <= count < math.inf for count in (samples, concurrency, 1 if limit is None else limit)):
        raise ValueError("samples, concurrency and limit must be 1 or more.")
    if not inner.has_rewards and samples > 1:
        raise ValueError("These tasks have hidden answers, and a submission holds one answer for each: use one sample.")
    tasks = list(inner.tasks)
    settings = (settings or {}) | {"seed": seed, "task_checksum": _checksum(tasks)}
    if any(task.images for task in tasks):
        settings["picture_checksum"] = _picture_checksum(tasks)
    tasks = tasks[:limit]
    search = TreeSearch(agent, Strategy(Budget(1, 1)), concurrency, concurrency)
    fingerprints = {
        "environment": env_fingerprint(env),
        "agent": agent_fingerprint(agent),
        "model": model_fingerprint(agent, loaded_from),
    }
    with open_log(folder, settings, fingerprints, recipe.as_json() if recipe else None) as log:
        outcomes = {(episode.task_id, episode.sample): Outcome.of(episode) for episode in log}
        wanted = [(i, n) for n in range(samples) for i, task in enumerate(tasks) if (task.id, n) not in outcomes]
        seeds = [tree_seeds(1, seed, tasks[i].id, n)[0] for i, n in wanted]
        failed: list[Tree] = []
        failing: set[str] = set()
        total = len(tasks) * samples
        if saved := total - len(wanted):
            doubt = "" if log.has_same_weights else " If the model has changed, choose another folder."
            logger.warning("Reusing %d episodes that are in %s.%s", saved, folder, doubt)
        try:
            with (
                closing(search.as_finished(env, [i for i, _ in wanted], seeds)) as episodes,
                tqdm(total=total, initial=total - len(wanted), unit="episode", mininterval=1) as progress,
            ):
                for place, episode in episodes:
                    index, episode.sample = wanted[place]
                    episode.task_id = tasks[index].id
                    episode = episode.without_text() if inner.confidential else episode
                    progress.update()
                    if episode.leaves:
                        log.add(episode)
                        outcomes[episode.task_id, episode.sample] = Outcome.of(episode)
                        failing.clear()
                    else:
                        failed.append(episode)
                        failing |= {episode.task_id} if episode.errors else set()
                    if len(failing) >= _FAILURES_IN_A_ROW:
                        raise InfrastructureError(
                            f"{len(failing)} tasks in a row failed. The last: {episode.errors[-1]}"
                        )
        finally:
            summary = {"settings": settings} | summarise(tasks, samples, outcomes, failed, inner.has_rewards)
            write_json(folder / "summary.json", summary)
        if not inner.has_rewards:
            _write_submission(folder / "submission.jsonl", inner, tasks, log)
    return summary


def _checksum(tasks: Sequence[Task]) -> str:
    """Return a checksum of the tasks' ids, prompts and JSON-serializable answers. Raise if an id is repeated."""
    for task_id, count in Counter(task.id for task in tasks).most_common(1):
        if count > 1:
            raise ValueError(f"{count} tasks have the id {task_id!r}, so their episodes could not be told apart.")
    digest = hashlib.sha256()
    for task in tasks:
        digest.update(json.dumps([task.id, task.prompt, task.answer], skipkeys=True, default=lambda _: None).encode())
    return digest.hexdigest()[:16]


def _picture_checksum(tasks: Sequence[Task]) -> str:
    """Return a checksum of the tasks' pictures as they are given, since decoding them all would be slow."""
    digest = hashlib.sha256()
    for task in tasks:
        for image in task.images:
            digest.update(f"{task.id} ".encode(errors="replace") + pictures.fingerprint(image))
    return digest.hexdigest()[:16]


def _write_submission(path: Path, env: Any, tasks: Sequence[Task], log: EpisodeLog) -> None:
    """Write the leaderboard's file. It needs a row for every task, so an unanswered task gets an empty answer."""
    last_turns = {episode.task_id: episode.leaves[0].turn for episode in log}
    answers = {task_id: turn.text for task_id, turn in last_turns.items() if turn.ending == "answer"}
    rows = (env.submission(task, answers.get(task.id, "")) for task in tasks)
    storage.write_whole(path, (json.dumps(row).encode() + b"\n" for row in rows))
