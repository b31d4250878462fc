"""Explains several losses side by side, and saves each explanation as soon as it is found."""

import os
from collections import deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from pathlib import Path
from typing import Any

from infotree.agents.loop import AgentLike
from infotree.agents.runner import Runner, close_all
from infotree.envs.making import ready
from infotree.envs.optional import is_a
from infotree.evaluation.explaining.inquiry import ROUND, Inquiry, Loss
from infotree.evaluation.explaining.losses import choose_losses
from infotree.evaluation.explaining.records import Explanation, append_explanation
from infotree.evaluation.explaining.settings import make_env, split_of, stored_recipe
from infotree.search.env import TreeSearchEnv
from infotree.search.records.run_folders import TreeFilter


def explain(
    run: str | os.PathLike[str],
    agent: AgentLike,
    env: Any = None,
    *,
    task: str | None = None,
    step: int | None = None,
    limit: int | None = None,
    budget: int | None = None,
    concurrency: int = 16,
    seed: int = 0,
) -> list[Explanation]:
    """Find the turn that lost each of a run's lost episodes, by replaying it and sampling from its states.

    The explanations are also saved in the run's folder, where `view` finds them. Print one to read it.

    Args:
        run: The output folder of training or of an evaluation.
        agent: The `Agent` or `ServerAgent` that samples. The chances of winning are its own.
        env: The environment, as `evaluate` takes it. By default it is made again from what the run recorded.
        task: Explain one loss of the task with this id. By default, one loss from each tree is explained.
        step: The training step whose losses to explain. By default it is the last that has any.
        limit: The most episodes to explain.
        budget: The most turns to sample for one episode. By default 60 for each of its turns, and at least 300.
        concurrency: Rollouts that run at once.
        seed: The random seed.
    """
    for name, value in {"limit": limit, "budget": budget, "concurrency": concurrency}.items():
        if value is not None and not (is_a(value, Integral) and value >= 1):
            raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    run = Path(run)
    losses = choose_losses(run, TreeFilter(step, task), None, None)[: limit or (None if task is None else 1)]
    part, names = losses[0].part, {loss.tree.env for loss in losses}
    with ExitStack() as stack:
        if env is None:
            envs = {name: stack.enter_context(make_env(stored_recipe(run, part, name), part)) for name in names}
        else:
            has_tasks = hasattr(getattr(env, "unwrapped", None), "tasks")
            envs = dict.fromkeys(names, env if has_tasks else ready(env, split=split_of(part)))
        found = explained(run, losses, envs, agent, _name_of(agent), (), budget, concurrency, seed)
        return list(stack.enter_context(closing(found)))


def explained(
    run: Path,
    losses: Sequence[Loss],
    envs: Mapping[str, Any],
    agent: AgentLike,
    model: str,
    notes: tuple[str, ...],
    budget: int | None,
    concurrency: int,
    seed: int,
) -> Generator[Explanation, None, None]:
    """Yield the explanation of each loss, in the order in which they are found. Close this to stop early."""
    waiting, running = deque(losses), list[Inquiry]()
    with ExitStack() as stack:
        blanks = {name: stack.enter_context(repeatable(name, env).blank()) for name, env in envs.items()}
        stack.callback(lambda: close_all([close for each in running for close in each.closers()]))
        runner = stack.enter_context(Runner(agent.policy, concurrency))  # it ends first, so no thread uses a sandbox
        while waiting or running:
            while waiting and len(running) < max(concurrency // ROUND, 1):
                name = (loss := waiting.popleft()).tree.env
                running.append(
                    Inquiry(loss, envs[name].unwrapped.tasks, blanks[name], agent, runner.spawn, budget, seed)
                )
                runner.spawn(running[-1].start())
            runner.advance()
            for inquiry in [each for each in running if each.is_done]:
                running.remove(inquiry)
                append_explanation(run, explanation := inquiry.explanation(model, notes))
                yield explanation


def repeatable(name: str, env: Any) -> TreeSearchEnv:
    """Return the environment ready to fork, or raise if its saved episodes may not be played again."""
    if not env.unwrapped.has_rewards:
        raise ValueError(f"{name} has hidden answers, so it cannot tell a win from a loss.")
    forkable = env if isinstance(env, TreeSearchEnv) else TreeSearchEnv(env)
    if forkable.fork_by == "root":
        raise ValueError(
            f'{name} has fork_by = "root", so its steps are never repeated, and an explanation must repeat them. '
            'If that is safe, set fork_by to "replay", as with --fork-by replay.'
        )
    return forkable


def _name_of(agent: Any) -> str:
    model = getattr(agent, "model", None) or getattr(agent.policy, "model", None)
    return (
        model if isinstance(model, str) else getattr(model, "name_or_path", "") or type(agent.policy or agent).__name__
    )
