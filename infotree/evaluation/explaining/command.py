"""`infotree explain`: builds the environment and agent from the run's own settings and any flags, and prints."""

import argparse
import sys
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from infotree.evaluation.command import agent_from, check_flags, recipe_from, stoppable
from infotree.evaluation.explaining.inquiry import Loss
from infotree.evaluation.explaining.losses import choose_losses
from infotree.evaluation.explaining.records import load_explanations
from infotree.evaluation.explaining.run import explained, repeatable
from infotree.evaluation.explaining.settings import agent_settings, make_env, step_of_weights, stored_recipe
from infotree.evaluation.recipes import Recipe
from infotree.search.records.run_folders import TreeFilter


def run(options: argparse.Namespace) -> None:
    folder = options.folder
    losses = choose_losses(folder, TreeFilter(options.step, options.task), options.sample, options.node)
    notes = _complete_agent_flags(options, losses[0])
    losses = losses[: options.limit or (None if options.task is None else 1)]
    if options.task is None:
        losses = _unexplained(folder, losses, options.model, options.budget)
    if not losses:
        return
    part, verdicts = losses[0].part, Counter[str]()
    recipes = {name: _recipe(options, part, name) for name in {loss.tree.env for loss in losses}}
    options.agent = next(iter(recipes.values())).agent
    with stoppable(options, f"The finished explanations are in {folder}."), ExitStack() as stack:
        envs = {name: repeatable(name, stack.enter_context(make_env(each, part))) for name, each in recipes.items()}
        how = options.model, notes, options.budget, options.concurrency, options.seed
        for explanation in stack.enter_context(closing(explained(folder, losses, envs, agent_from(options), *how))):
            print(explanation, end="\n\n", flush=True)
            verdicts[explanation.verdict] += 1
    if len(losses) > 1:
        print(f"A turn is named in {verdicts['turn']} of {len(losses)} losses.")
    print(f"`infotree view` on {folder} draws the chances turn by turn.")
    if verdicts["failed"]:
        raise SystemExit(f"error: {verdicts['failed']} of {len(losses)} losses could not be explained.")


def _complete_agent_flags(options: argparse.Namespace, loss: Loss) -> tuple[str, ...]:
    """Give each flag that was left out the value that the run had. Return notes on how the agent differs from its."""
    saved, notes = agent_settings(options.folder, loss.tree.step), []
    was_served, is_training = not loss.tree.prompt_ids, (options.folder / "plan.json").is_file()
    if was_served and not (options.base_url or options.model):
        raise ValueError("A server played this run. Give its --base-url, or a local --model.")
    if options.model:
        saved.pop("vllm", None)
    is_served = bool(options.base_url) and not (options.vllm or saved.get("vllm"))
    for name in ("fenced_python", "chat_template_kwargs") if is_served else ("request_kwargs",):
        saved.pop(name, None)
    if options.temperature is None and saved.get("temperature") == 0:
        saved["temperature"] = 1.0
        notes.append("The episode was played greedily. These rollouts were sampled at a temperature of 1.")
    for name, value in ({"max_tokens": 4096, "temperature": 1.0} | saved).items():
        if getattr(options, name) is None:
            setattr(options, name, value)
    if options.model is None:
        raise ValueError(f"{options.folder} does not record its model. Name one with --model.")
    if (step := step_of_weights(options.model)) not in (None, loss.tree.step) and is_training:
        notes.append(f"The weights of step {loss.tree.step} played the episode, and those of step {step} the rollouts.")
    elif options.model != saved.get("model", options.model):
        notes.append(f"{saved['model']} played the episode, and {options.model} the rollouts.")
    check_flags(options)
    return tuple(notes)


def _unexplained(folder: Path, losses: list[Loss], model: str, budget: int | None) -> list[Loss]:
    """Leave out the losses on which the same command has already spent its budget."""
    done = [
        each
        for each in load_explanations(folder)
        if each.model == model
        and each.verdict != "failed"
        and not (each.verdict == "undecided" and (budget or 0) > each.budget)
    ]
    left = [loss for loss in losses if not any(e.leaf == loss.leaf.id and e.is_of(loss.part, loss.tree) for e in done)]
    if len(left) < len(losses):
        print(f"{len(losses) - len(left)} of {len(losses)} losses have an explanation already.", file=sys.stderr)
    return left


def _recipe(options: argparse.Namespace, part: str, name: str) -> Recipe:
    """Return the recipe that the flags give, or else the run's own with the flags on top."""
    given = recipe_from(options, bool(options.fenced_python))
    if options.env or options.agent:
        return given
    stored = stored_recipe(options.folder, part, name)
    flags = {flag: value for flag, value in given.flags.items() if value is not None}
    kwargs = {key: value for key, value in (stored.env_kwargs or {}).items() if key not in flags}
    return replace(
        stored,
        flags={**stored.flags, **flags},
        env_kwargs=kwargs | dict(given.env_kwargs or {}),
        options={**stored.options, **given.options},
    )
