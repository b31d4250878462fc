"""Reads from a run's folder how its environments and its agent were made."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium

from infotree.evaluation.recipes import Recipe

_AGENT_SETTINGS = ("temperature", "system_prompt", "fenced_python", "chat_template_kwargs", "history_turns")


def split_of(part: str) -> str:
    return "train" if part == "training" else "eval"


def stored_recipe(run: Path, part: str, env: str) -> Recipe:
    """Return the recipe of an environment, without any leave to run code outside a sandbox."""
    found = _read(run / "settings.json").get("recipe") or _read(run / "plan.json").get("recipes", {}).get(part, {}).get(
        env
    )
    if not found:
        raise ValueError(
            f"{run} does not record how to make its environment {env!r}. Name it with --env or --agent, and the "
            "flags that the run had. In Python, pass env."
        )
    recipe = Recipe(**found)
    flags, kwargs = (
        {name: value for name, value in (each or {}).items() if (name, value) != ("executor", "unsafe")}
        for each in (recipe.flags, recipe.env_kwargs)
    )
    return replace(recipe, flags=flags, env_kwargs=kwargs)


def make_env(recipe: Recipe, part: str) -> gymnasium.Env:
    try:
        return recipe.make(split_of(part))
    except (OSError, ImportError) as error:
        if recipe.folder == str(Path.cwd()):
            raise
        raise ValueError(f"{error} The run was started in {recipe.folder}, so try again from there.") from error


def agent_settings(run: Path, step: int) -> dict[str, Any]:
    """Return the flags of `infotree eval` that give the agent which played a run's episodes at a step."""
    if settings := _read(run / "settings.json"):
        names = (*_AGENT_SETTINGS, "model", "max_tokens", "request_kwargs", "vllm")
        known = settings.get("fingerprints", {}).get("agent", {})  # all that a call of `evaluate` records
        numbers = {name: known[name] for name in ("max_tokens", "temperature", "history_turns") if name in known}
        return numbers | {name: settings[name] for name in names if name in settings}
    plan, checkpoint = _read(run / "plan.json"), run / f"checkpoint-{step}"
    found = {name: plan[name] for name in _AGENT_SETTINGS if name in plan}
    if plan:
        found |= {"model": str(checkpoint if checkpoint.is_dir() else run), "max_tokens": plan["max_completion_length"]}
    return found


def step_of_weights(folder: str) -> int | None:
    """Return the training step at which the model in a folder was saved, if the folder says."""
    return _read(Path(folder, "trainer_state.json")).get("global_step")


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: cannot read this file: {error}") from error
