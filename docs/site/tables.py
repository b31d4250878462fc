"""Writes docs/options.md and docs/commands.md from the help strings in the code. Run it with `make docs-tables`."""

import argparse
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from infotree import cli
from infotree.envs.making import EpisodeOptions
from infotree.search.strategies.options import SearchOptions
from infotree.train import InfoTreeConfig
from infotree.train.script import EnvOptions, ModelOptions

_NOTICE = "<!-- Do not edit: `make docs-tables` writes this page from docs/site/tables.py and the help strings. -->"

_OPTIONS = """\
# Training options

Use this page to look up an option that InfoTree adds to TRL, or whose default it changes. An option has the same name
as a flag, as a key in a YAML file and as an argument of `InfoTreeConfig`. `--config FILE` reads the YAML file, and
flags override it:

```sh
infotree train --config configs/24gb.yaml --strategy gigpo --num_generations 8
```

`InfoTreeConfig` also inherits the options of TRL's `GRPOConfig`, such as `learning_rate` and `max_completion_length`.
[TRL compatibility](trl-compatibility.md) says which of them work and which raise an error. [Concepts](concepts.md)
defines the terms that are used here. A default of `None` means that the option is not set."""

# A heading, its introduction and its options. A name that ends in * stands for all that start so.
_SUBJECTS = [
    (
        "Environment",
        "These are flags and YAML keys only. In Python, pass `env` and `eval_env` to `InfoTreeTrainer`.",
        " ".join(option.name for option in fields(EnvOptions)),
    ),
    (
        "Model",
        "These are flags and YAML keys only. The other options of TRL's `ModelConfig`, such as `model_name_or_path` "
        "and `use_peft`, are accepted too.",
        "dtype lora_dropout",
    ),
    (
        "Strategy and step size",
        "If you set an option that the strategy does not use, a warning names it.",
        "strategy num_generations prompts_per_step discount resample",
    ),
    (
        "Episodes",
        "These override the environment's own settings. See [Writing an environment](writing-an-environment.md).",
        " ".join(option.name for option in fields(EpisodeOptions)),
    ),
    ("What the model sees", "See [Models](models.md#agents).", "system_prompt history_turns fenced_python"),
    (
        "Tree growth",
        "To expand a node is to sample more rollouts from it. [Strategies](strategies.md) has the rules.",
        "initial_rollouts nodes_per_round rollouts_per_node max_depth branch_tokens max_staleness max_rollbacks",
    ),
    (
        "Node selection",
        "UUCB is the score by which [the search](strategies.md) chooses the nodes to expand.",
        "uucb_* ablation",
    ),
    (
        "Hierarchical advantage",
        "This [advantage](strategies.md) compares each turn on a rollout's path with its siblings.",
        "hierarchical_*",
    ),
    ("State graph", "These apply to the strategy [`infotree-graph`](strategies.md#the-state-graph).", "graph_*"),
    (
        "Pooled budget",
        "These apply to the strategy [`infotree-pooled`](strategies.md#a-pooled-budget).",
        "pool_*",
    ),
    (
        "Rescues",
        "A tree is uniform if all its rollouts have the same reward. "
        "A [rescue](strategies.md#rescues-and-the-allocator) is one more rollout for such a tree.",
        "rescue* allocator*",
    ),
    ("Baselines", "See [Baselines](strategies.md#baselines).", "gigpo_weight turn_judge xrpo_examples shaped_rewards"),
    (
        "Speed and memory",
        "See [GPUs](gpus.md) and [vLLM](vllm.md).",
        "rollout_batch_size tool_threads snapshot_memory pack_trees max_tokens_per_batch async_steps vllm_*",
    ),
    ("Long runs", "See [Long runs](long-runs.md).", "outage_timeout"),
    ("The archive", "See [Hard tasks](hard-tasks.md).", "archive demonstrations"),
    (
        "Repeatability and diagnostics",
        "See [Training](training.md).",
        "repeatable_trees disable_dropout rifb_steps plan_summary",
    ),
]

_COMMANDS = """\
# Commands

Use this page to look up the arguments of the `infotree` command. `--help` prints the same descriptions:

```text
infotree eval --help
```

A command reports a mistake as a short message. Set `INFOTREE_TRACEBACK=1` to see the traceback as well."""

_GUIDES = {
    "demo": "It needs the `train` extra.",
    "train": "[Training options](options.md) lists the flags, and [Training](training.md) shows how to use them.",
    "eval": "See [Evaluation](evaluation.md).",
    "check": "See [Writing an environment](writing-an-environment.md).",
    "view": "See [Viewing a run](viewing.md).",
    "explain": "See [Which turn lost the episode](explaining.md).",
    "export": "See [Exporting](exporting.md).",
    "fit-allocator": "See [Rescues](strategies.md#rescues-and-the-allocator).",
    "doctor": "See [Sandboxes](sandboxes.md#infotree-doctor) and [GPUs](gpus.md).",
}


def pages() -> dict[str, str]:
    parts = {"options.md": [_OPTIONS, *_options()], "commands.md": [_COMMANDS, *_commands()]}
    return {name: "\n\n".join([*blocks, _NOTICE]) + "\n" for name, blocks in parts.items()}


def _options() -> Iterator[str]:
    left: dict[str, Field[Any]] = {}
    for kind in (EnvOptions, ModelOptions, EpisodeOptions, SearchOptions, InfoTreeConfig):
        own = (option for option in fields(kind) if option.name in inspect.get_annotations(kind))
        left |= {option.name: option for option in own}
    for title, introduction, patterns in _SUBJECTS:
        names = [name for each in patterns.split() for name in left if re.fullmatch(each.replace("*", ".*"), name)]
        yield from (f"## {title}", _wrapped(introduction))
        yield _table(["Option", "Default", "Description"], (_option_row(left.pop(name)) for name in names))
    if left:
        raise ValueError(f"Add these options to a subject in {__file__}: {', '.join(left)}.")


def _option_row(option: Field[Any]) -> list[str]:
    text = _markdown(option.metadata["help"]) + _choices(option.metadata.get("choices"))
    return [f"`{option.name}`", f"`{option.default}`", text]


def _commands() -> Iterator[str]:
    (commands,) = (each for each in cli._parser()._actions if isinstance(each, argparse._SubParsersAction))
    described = set[tuple[str, ...]]()
    for command in commands._choices_actions:
        yield f"## `infotree {command.dest}`"
        yield _wrapped(f"{_sentence(str(command.help))} {_GUIDES[command.dest]}")
        if actions := [action for action in commands.choices[command.dest]._actions if action.dest != "help"]:
            # Arguments that an earlier command has too are only named.
            rows = [tuple(_argument_row(action)) for action in actions]
            shared = [row for row in rows if row in described and command.dest in ("explain", "check")]
            yield _table(["Argument", "Description"], (row for row in rows if row not in shared))
            if shared:
                yield _wrapped(
                    f"These are as for `eval`: {', '.join(row[0].split()[0].rstrip('`') + '`' for row in shared)}."
                )
            described |= set(rows)


def _argument_row(action: argparse.Action) -> list[str]:
    value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper()) + " ..." * (action.nargs == "+")
    text = _sentence(str(action.help) % vars(action)) + _choices(action.choices) + " Required." * action.required
    return [f"`{' '.join([*action.option_strings, value]).strip()}`", text]


def _sentence(text: str) -> str:
    return _markdown(f"{text[0].upper()}{text[1:]}.")


def _choices(choices: Iterable[str] | None) -> str:
    return f" Choices: {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""


def _markdown(text: str) -> str:
    """Set flags and identifiers as code, and link the pages that a help string names."""
    text = re.sub(r"--[\w-]+|\b\w+_\w+|\[\{.*\]", r"`\g<0>`", text)
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text).replace("|", r"\|")


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(__file__).parents[1] / name).write_text(text, "utf-8")
