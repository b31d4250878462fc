"""`infotree eval`: flags to an environment, an agent and a finished evaluation."""

import argparse
from pathlib import Path

from infotree.agents import Agent, ChatFormat, ServerAgent
from infotree.agents.loop import Player
from infotree.envs.making import make_env, ready
from infotree.evaluation.run import evaluate
from infotree.evaluation.summary import describe

# The flags that decide the results. Where the model or the code runs may change from one run to the next.
_SETTINGS = ["env", "env_kwargs", "max_tool_calls", "tool_timeout", "model", "max_tokens", "temperature"]
_SETTINGS += ["system_prompt", "fenced_python", "chat_template_kwargs", "request_kwargs"]


def run(options: argparse.Namespace) -> None:
    for name in ("fenced_python", "chat_template_kwargs") if options.base_url else ("request_kwargs",):
        if getattr(options, name):
            raise ValueError(
                f"--{name.replace('_', '-')} has no effect with{'out' * (not options.base_url)} --base-url."
            )
    flags = {name: getattr(options, name) for name in ("data", "executor", "max_tool_calls", "tool_timeout")}
    with ready(make_env(options.env, flags, options.env_kwargs), options.fenced_python) as env:
        options.output_dir.mkdir(parents=True, exist_ok=True)
        summary = evaluate(
            env,
            _agent(options),
            options.output_dir,
            options.samples,
            seed=options.seed,
            concurrency=options.concurrency,
            limit=options.limit,
            settings={name: getattr(options, name) for name in _SETTINGS},
        )
    print(describe(summary))
    extra = "" if summary["scores"] else ", and the leaderboard's file is submission.jsonl"
    print(f"The summary and every transcript are in {options.output_dir}{extra}.")
    if summary["episodes"]["failed"]:
        last = [error for failure in summary["failures"] for error in failure["errors"]][-1]
        raise SystemExit(f"error: {summary['episodes']['failed']} episodes failed. The last cause was {last}")


def _agent(options: argparse.Namespace) -> Player:
    if options.base_url:
        return ServerAgent(
            options.model,
            options.base_url,
            options.max_tokens,
            options.temperature,
            system_prompt=options.system_prompt,
            request_options=options.request_kwargs,
        )
    if options.model.startswith((".", "/", "~")) and not Path(options.model).is_dir():
        raise FileNotFoundError(f"There is no model folder {options.model}.")
    from infotree.agents.transformers_policy import TransformersPolicy

    policy = TransformersPolicy.load(options.model, options.concurrency)
    chat = ChatFormat(
        policy.tokenizer,
        policy.model.generation_config.eos_token_id,
        system_prompt=options.system_prompt,
        fenced_python=options.fenced_python,
        template_kwargs=options.chat_template_kwargs,
    )
    return Agent(policy, chat, options.max_tokens, options.temperature)
