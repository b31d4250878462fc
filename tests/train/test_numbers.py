"""Every numeric option, given a negative, infinite or NaN value, has a meaning or is refused by name."""

import argparse
import re
from dataclasses import fields
from math import inf, nan
from typing import get_type_hints

import pytest

from infotree import cli
from infotree.train import InfoTreeConfig, script
from tests.train import toys

ODD = (-1, -0.5, inf, -inf, nan)
NEGATIVE = (-1, -0.5)
MEANINGS = {
    "max_steps": NEGATIVE,  # train for num_train_epochs
    "save_steps": NEGATIVE,  # never save
    "save_total_limit": NEGATIVE,  # keep all
    "max_grad_norm": (*NEGATIVE, inf),  # never clip
    "local_rank": (-1,),  # one process
    **dict.fromkeys(["reward_weights", "win_reward", "cutoff_reward", "entropy_coef", "entropy_coef_min"], NEGATIVE),
    # No limit.
    **dict.fromkeys(["epsilon", "epsilon_high", "delta", "off_policy_mask_threshold", "entropy_coef_max"], (inf,)),
    **dict.fromkeys(["snapshot_memory", "max_tokens_per_batch", "max_tool_calling_iterations"], (inf,)),
    **dict.fromkeys(["vllm_importance_sampling_clip_max", "vllm_importance_sampling_cap"], (inf,)),
    **dict.fromkeys(["vllm_server_timeout", "outage_timeout"], (inf,)),
}


def numeric(cls):
    hints = get_type_hints(cls)
    return [each.name for each in fields(cls) if each.init and re.search(r"\b(int|float)\b", str(hints[each.name]))]


def accepted(name, make):
    """Return the odd values that `make` takes. It must refuse the others by name."""
    taken = []
    for value in ODD:
        try:
            make(value)
        except ValueError as error:
            assert name in str(error).replace("-", "_"), (name, value, error)  # noqa: PT017
        else:
            taken.append(value)
    return tuple(taken)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_configs_options(tmp_path):
    def config(name, value):
        needed = {"use_vllm": True} if name.startswith("vllm_") else {}
        needed |= {"vllm_mode": "server"} if name.startswith(("vllm_server_", "vllm_group_")) else {}
        return InfoTreeConfig(tmp_path, use_cpu=True, **needed, **{name: [1, value] if "weights" in name else value})

    names = numeric(InfoTreeConfig)
    found = {name: accepted(name, lambda value, name=name: config(name, value)) for name in names}
    assert {"beta", "adam_beta1", "uucb_cost", "step_timeout"} < set(names)
    assert {name: values for name, values in found.items() if values} == MEANINGS


@pytest.mark.parametrize("cls", [script.ModelOptions, script.EnvOptions])
def test_the_scripts_options(cls):
    needed = ["--use_peft"] * (cls is script.ModelOptions)
    assert numeric(cls)
    for name in numeric(cls):
        assert not accepted(name, lambda value, name=name: script.parse_flags([cls], [*needed, f"--{name}={value}"]))


def test_the_commands_flags(capsys, tmp_path):
    [commands] = [each.choices for each in cli._parser()._actions if isinstance(each, argparse._SubParsersAction)]
    needed = {"eval": "--env Toy/Counter-v0 --model ./absent --output-dir out", "check": "Toy/Counter-v0"}
    toys.make_trainer(tmp_path / "run").train()
    needed |= {"explain": f"{tmp_path}/run --model ./absent", "export": f"{tmp_path}/run --format dpo --output out"}
    found = {}

    def run(command, flag, value):
        try:
            cli.main([command, f"{flag}={value}", *needed.get(command, "").split()])
        except SystemExit as stop:
            # Past the last refusal, `eval` looks for the model, and `check` may find problems.
            if stop.code != 1 and "There is no model folder" not in str(stop.code):
                raise ValueError(f"{stop.code} {capsys.readouterr().err.rpartition('error:')[2]}") from None

    for command, parser in commands.items():
        for action in parser._actions:
            if action.type not in (None, cli.Path, cli._json_object):
                flag = action.option_strings[0]
                found[command, flag] = accepted(action.dest, lambda v, c=command, f=flag: run(c, f, v))
    meanings = {
        (name, flag): NEGATIVE for name in ("eval", "check", "explain") for flag in ("--win-reward", "--cutoff-reward")
    }
    assert {key: values for key, values in found.items() if values} == meanings


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("epsilon_high", -5, "must be 0 or more"),
        ("beta", inf, "must be finite and 0 or more"),
        ("adam_beta1", 1.5, "must be 0 or more and below 1"),
        ("top_entropy_quantile", 2, "must be from 0 to 1"),
        ("seed", 2**32, "must be from 0 to 4294967295"),
        ("lr_scheduler_kwargs", {"min_lr": nan}, "must be finite"),
        ("top_p", 2, ""),
    ],
)
def test_a_value_out_of_range(tmp_path, name, value, message):
    with pytest.raises(ValueError, match=rf"{name}\b ?{message}"):
        toys.make_config(tmp_path, **{name: value})


@pytest.mark.slow
def test_limits_that_are_lifted_train_as_those_that_are_never_reached(tmp_path):
    names = [name for name, values in MEANINGS.items() if inf in values and not name.startswith("vllm_")]
    more = {"num_generations": 4, "num_iterations": 2, "max_steps": 2, "num_train_epochs": -1, "save_steps": -1}
    names.remove("max_tool_calling_iterations")  # it is for TRL's tools
    ends = []
    for limit in (inf, 10**9):
        trainer = toys.make_trainer(tmp_path, **more, save_strategy="steps", **dict.fromkeys(names, limit))
        start = toys.weights(trainer.model)
        trainer.train()
        ends.append(toys.weights(trainer.model))
    assert ends[0].equal(ends[1])
    assert not ends[0].equal(start)
