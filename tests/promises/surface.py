"""What a release offers to programs, one fact a line. To add a new release's: python -m tests.promises.surface"""

import argparse
import inspect
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import gymnasium
from gymnasium.envs.registration import load_env_creator

from infotree import cli

RELEASED = Path(__file__).with_name("released.txt")
# Modules whose `__all__` is public, and the names that the manual shows outside those.
EXPORTING = "agents envs.agentbench envs.web evaluation executors executors.docker executors.e2b executors.stream"
EXPORTING += " report search train envs.adapters"
SHOWN = {
    "envs.base": "UnusableTaskError",
    "envs.data": "read_tables",
    "envs.sharing": "shared",
    "envs.tasks.sharing": "shared",
    "envs.tasks.tables": "read_tables",
    "envs.tools": "BashTool PythonTool",
    "errors": "ForkError InfrastructureError SandboxError",
    "search.baselines.rc_grpo": "tagged_examples",
    "search.measures": "contrast coverage independent_collapse informativeness novelty",
    "search.records.informativeness": "contrast coverage independent_collapse informativeness novelty",
    "search.strategies.baselines.rc_grpo": "tagged_examples",
    "train.config": "InfoTreeConfig",
    "train.script": "main",
}


def facts():
    exporting = ["infotree", *(f"infotree.{path}" for path in EXPORTING.split())]
    names = [(path, name) for path in exporting for name in import_module(path).__all__]
    names += [(f"infotree.{path}", name) for path, shown in SHOWN.items() for name in shown.split()]
    for path, name in names:
        yield from _of_object(f"{path}:{name}", getattr(import_module(path), name))
    for env_id, spec in gymnasium.registry.items():
        if spec.namespace == "InfoTree":
            kind = load_env_creator(spec.entry_point)
            yield f"env {env_id}"
            for base in _own_bases(kind):
                yield from (f"option {env_id} {p.name}" for p in _parameters(base))
            yield from (f"name {env_id}.{name}" for name in _members(kind))
    yield from _of_commands()
    presets = import_module("infotree.search.presets")
    yield from (f"preset {name}" for name in [*presets.PRESETS, *presets.EXTRAS])
    yield from (f"ablation {name}" for name in import_module("infotree.search.ablations").ABLATIONS)


def broken(released, present):
    """A call may need fewer arguments than it did, but no new one."""
    needs = {line.split()[1]: set(line.split()[2:]) for line in present if line.startswith("needs ")}

    def holds(kind, subject, *rest):
        return kind == "needs" and subject in needs and needs[subject] <= set(rest)

    return [line for line in released if line not in present and not holds(*line.split())]


def _of_object(label, value):
    yield f"name {label}"
    if label.endswith(":InfoTreeConfig"):  # its options go by name, and are listed as the flags of `train`
        return
    if inspect.isclass(value):
        for name in _members(value):
            member = inspect.getattr_static(value, name, None)
            is_method = inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)
            yield from _of_object(f"{label}.{name}", getattr(value, name) if is_method else None)
    if inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value):
        parameters = _parameters(value)
        for place, p in enumerate(parameters):
            yield f"argument {label} {p.name}"
            if p.kind is not p.KEYWORD_ONLY:
                yield f"position {label} {p.name} {place}"
        yield " ".join(["needs", label, *(p.name for p in parameters if p.default is p.empty)])


def _parameters(value):
    if inspect.isclass(value) and not inspect.isfunction(value.__init__):
        return []
    return [p for p in inspect.signature(value).parameters.values() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def _own_bases(kind):
    """Without the classes between the trainer and TRL's, which no user calls."""
    return [base for base in kind.__mro__ if base.__module__.startswith("infotree") and "seams" not in base.__module__]


def _members(kind):
    names = [name for base in _own_bases(kind) for name in vars(base)]
    names += [field.name for field in fields(kind)] if is_dataclass(kind) else []
    return sorted({name for name in names if not name.startswith("_")})


def _of_commands():
    (commands,) = (each for each in cli._parser()._actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield from (f"flag {command} {flag}" for action in parser._actions for flag in action.option_strings)
    script = import_module("infotree.train.script")
    for kind in (script.EnvOptions, script.InfoTreeConfig, script.ModelOptions):
        yield from (f"flag train --{field.name}" for field in fields(kind) if field.init)


if __name__ == "__main__":
    known = RELEASED.read_text().splitlines()
    RELEASED.write_text("".join(f"{line}\n" for line in dict.fromkeys([*known, *facts()])))
