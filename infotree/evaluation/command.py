"""`infotree eval` and `infotree check`: build the environment and agent from flags, run, and print the results."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from infotree import signals
from infotree.agents import Agent, ChatFormat, Policy, ServerAgent, VLLMPolicy, VLLMServerPolicy
from infotree.agents.loop import AgentLike
from infotree.agents.policies.loading import check_folder, load_processing, naming_missing_folder
from infotree.agents.policies.vllm.requests import TOP_K, check_temperature
from infotree.agents.programs.agent import ProgramAgent
from infotree.agents.programs.server_agent import ProgramServerAgent
from infotree.agents.vision import tokenizer_of
from infotree.envs.making import EpisodeOptions
from infotree.errors import require
from infotree.evaluation.check.program import check_program
from infotree.evaluation.check.run import check
from infotree.evaluation.recipes import Recipe
from infotree.evaluation.redaction import redacted
from infotree.evaluation.run import run_evaluation
from infotree.evaluation.summary import describe
from infotree.gpu import warn_if_gpu_is_unused

# The flags that affect the results, and so must match on resuming. Where the model or its code runs may change.
_SETTINGS = ["env", "env_kwargs", "max_tool_calls", "tool_timeout", "model", "max_tokens", "temperature"]
_SETTINGS += ["system_prompt", "fenced_python", "chat_template_kwargs", "request_kwargs", "vllm"]
_SETTINGS += ["history_turns", "max_turns", "win_reward", "cutoff_reward", "shared_luck"]
_NOT_FOR_PROGRAMS = ["executor", "max_tool_calls", "tool_timeout", "env_kwargs"]
_NOT_FOR_PROGRAMS += ["history_turns", "eval_seeds", "shared_luck"]


def run(options: argparse.Namespace) -> None:
    check_flags(options)
    given = {name: getattr(options, name) for name in _SETTINGS}
    settings = {name: redacted(value) if isinstance(value, dict) else value for name, value in given.items()}
    settings |= {"agent": options.agent} if options.agent else {}
    recipe = recipe_from(options, options.fenced_python)
    with stoppable(options, f"The finished episodes are in {options.output_dir}."), recipe.make() as env:
        options.output_dir.mkdir(parents=True, exist_ok=True)
        how_many = options.samples, options.seed, options.concurrency, options.limit
        summary = run_evaluation(
            env, agent_from(options), options.output_dir, *how_many, settings, recipe, options.model
        )
    print(describe(summary))
    extra = "" if summary["scores"] else ", and the leaderboard's file is submission.jsonl"
    print(f"The summary and every transcript are in {options.output_dir}{extra}.")
    if summary["episodes"]["failed"]:
        last = [error for failure in summary["failures"] for error in failure["errors"]][-1]
        raise SystemExit(f"error: {summary['episodes']['failed']} episodes failed. The last cause was {last}")


def run_check(options: argparse.Namespace) -> None:
    with recipe_from(options).make() as env:
        run_checks = check_program if options.agent else check
        print(report := run_checks(env, options.tasks, options.action or (), options.seed))
    if report.problems:
        raise SystemExit(1)


@contextmanager
def stoppable(options: argparse.Namespace, what_is_kept: str) -> Iterator[None]:
    """Stop at Ctrl-C or SIGTERM, and say how to resume."""
    try:
        with signals.deferred(), signals.allowed():
            yield
    except signals.STOPS as stop:
        flags = [options.env_kwargs, options.request_kwargs, options.vllm_kwargs, options.base_url]
        # A scheduler keeps this output in a file, so it must not show a key.
        how = f":\n{shlex.join(['infotree', *options.argv])}" if redacted(flags) == flags else " the same command."
        print(f"Stopped. {what_is_kept} To resume, run{how}", file=sys.stderr)
        raise SystemExit(signals.exit_status(stop)) from None


def recipe_from(options: argparse.Namespace, fenced_python: bool = False) -> Recipe:
    if options.agent:
        _check_program_flags(options)
    flags = {name: getattr(options, name) for name in ("data", "executor", "max_tool_calls", "tool_timeout")}
    episodes = {field.name: getattr(options, field.name, None) for field in fields(EpisodeOptions)}
    given = {name: value for name, value in episodes.items() if value is not None}
    return Recipe(options.env, options.agent, flags, options.env_kwargs, given, fenced_python)


def _check_program_flags(options: argparse.Namespace) -> None:
    for name in _NOT_FOR_PROGRAMS:
        if getattr(options, name, None) is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect with --agent.")
    if options.data is None:
        raise ValueError("--agent needs --data, whose rows are the program's tasks.")


def check_flags(options: argparse.Namespace) -> None:
    if options.vllm:
        check_temperature(options.temperature)
        unused = {"request_kwargs": "with --vllm"} | ({"vllm_kwargs": "with --base-url"} if options.base_url else {})
    elif options.base_url:
        unused = dict.fromkeys(["fenced_python", "chat_template_kwargs", "vllm_kwargs"], "with --base-url")
    else:
        unused = {"request_kwargs": "without --base-url", "vllm_kwargs": "without --vllm"}
    for name, when in unused.items():
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} has no effect {when}.")


def agent_from(options: argparse.Namespace) -> AgentLike:
    if options.base_url and not options.vllm:
        return (ProgramServerAgent if options.agent else ServerAgent)(
            options.model,
            options.base_url,
            options.max_tokens,
            options.temperature,
            system_prompt=options.system_prompt,
            request_options=options.request_kwargs,
            history_turns=options.history_turns,
        )
    check_folder(options.model)
    with naming_missing_folder(options.model):
        policy, tokenizer, stop_ids = _vllm_policy(options) if options.vllm else _transformers_policy(options)
    chat = ChatFormat(
        tokenizer,
        stop_ids,
        system_prompt=options.system_prompt,
        fenced_python=bool(options.fenced_python),
        template_kwargs=options.chat_template_kwargs,
    )
    kind = ProgramAgent if options.agent else Agent
    return kind(policy, chat, options.max_tokens, options.temperature, options.history_turns)


def _transformers_policy(options: argparse.Namespace) -> tuple[Policy, Any, Any]:
    from infotree.agents import TransformersPolicy

    warn_if_gpu_is_unused()
    policy = TransformersPolicy.load(options.model, options.concurrency)
    return policy, policy.processing_class, policy.model.generation_config.eos_token_id


def _vllm_policy(options: argparse.Namespace) -> tuple[Policy, Any, Any]:
    require("vllm", "transformers")
    from transformers import AutoConfig, GenerationConfig

    engine_options = options.vllm_kwargs or {}
    source = {name: engine_options[name] for name in ("revision", "trust_remote_code") if name in engine_options}
    tokenizer = load_processing(engine_options.get("tokenizer") or options.model, **source)
    if options.base_url:
        key = os.environ.get("OPENAI_API_KEY")
        policy: Policy = VLLMServerPolicy(
            options.base_url, options.model, min(TOP_K, len(tokenizer_of(tokenizer))), key
        )
    else:
        policy = VLLMPolicy.load(options.model, **engine_options)
    try:
        generation = GenerationConfig.from_pretrained(options.model, revision=source.get("revision", "main"))
    except OSError:  # the file is optional
        generation = GenerationConfig.from_model_config(AutoConfig.from_pretrained(options.model, **source))
    return policy, tokenizer, generation.eos_token_id
