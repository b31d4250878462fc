"""The `infotree` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import argparse
import json
import math
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium

from infotree.envs.optional import WAYS_TO_FORK
from infotree.errors import InfrastructureError, as_message

_ENV = "an id such as InfoTree/AIME-v0, or MODULE:NAME or FILE.py:NAME where NAME is your own id, class or function"
_PROMPT_TOKENS = 1024


def main(argv: Sequence[str] | None = None) -> None:
    argv = list(sys.argv[1:] if argv is None else argv)
    mistakes = (InfrastructureError, ModuleNotFoundError, OSError, ValueError, TypeError, gymnasium.error.Error)
    try:
        with as_message(*mistakes):
            if argv[:1] == ["train"]:  # TRL's parser reads the flags of `train`, --help included
                _train(argv[1:])
            else:
                options = _parse(argv)
                options.run(options)
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    if argv[:1] != ["doctor"]:  # accept --a_b for --a-b, as `train` does; `doctor` passes its flags on unchanged
        argv = [re.sub(r"^--\w+(?==|$)", lambda flag: flag[0].replace("_", "-"), word) for word in argv]
    if argv[:1] == ["check"]:  # accept --env here too, since the other commands use it
        argv = [word.removeprefix("--env=") for word in argv if word != "--env"]
    options, rest = parser.parse_known_args(argv)
    if rest and not getattr(options, "config", None):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    named = [name for name in ("env", "agent") if getattr(options, name, None) is not None]
    if len(named) > 1 or (not named and argv[0] in ("eval", "check")):
        parser.error(f"name either an environment{' with --env' * (argv[0] != 'check')}, or a program with --agent")
    options.training_flags, options.argv = rest, argv
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="infotree", description="Train tool-using agents on rollout trees.")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    text = "train a small model from nothing on a CPU, in a few minutes"
    demo = commands.add_parser("demo", help=text, description=text, allow_abbrev=False)
    demo.add_argument(
        "--output-dir",
        type=Path,
        default=Path("runs/demo"),
        help="the folder for summary.json, the trees and the model (default: runs/demo)",
    )
    demo.add_argument("--seed", type=_at_least(0), default=0, help="the random seed (default: %(default)s)")
    demo.add_argument("--steps", type=_at_least(1), default=24, help="steps of tree training (default: %(default)s)")
    demo.set_defaults(run=_demo)

    commands.add_parser("train", help="train a model, with the flags of train.py")

    text = "measure a model on an environment or in an agent program; run it again to resume"
    _add_eval_flags(commands.add_parser("eval", help=text, description=text, allow_abbrev=False))

    text = "run, fork and replay an environment or program without a model, and report what would spoil training"
    check = commands.add_parser("check", help=text, description=text, allow_abbrev=False)
    check.add_argument("env", nargs="?", metavar="ENV", help=_ENV)
    check.add_argument("--tasks", type=_at_least(1), default=5, metavar="N", help="tasks to try (default: 5)")
    check.add_argument(
        "--action",
        action="append",
        metavar="TURN",
        help="a turn to use instead of generated ones; repeat the flag for each turn",
    )
    check.add_argument("--seed", type=_at_least(0), default=0, help="the random seed (default: 0)")
    _add_env_flags(check)
    check.set_defaults(run=_check)

    text = "write one HTML page of a run's curves and trees"
    _add_view_flags(commands.add_parser("view", help=text, description=text, allow_abbrev=False))

    text = "find the turn that lost a saved episode, by forking it and sampling on"
    _add_explain_flags(commands.add_parser("explain", help=text, description=text, allow_abbrev=False))

    text = "write a run's wins as SFT data, or its better and worse turns as preference pairs"
    _add_export_flags(commands.add_parser("export", help=text, description=text, allow_abbrev=False))

    text = "fit the allocator, which predicts which trees gain from an extra rollout, on a run's rescued trees"
    fit = commands.add_parser("fit-allocator", help=text, description=text, allow_abbrev=False)
    fit.add_argument("folder", type=Path, metavar="RUN", help="a run's output folder, or a file or folder of trees")
    fit.add_argument("--model", help="the model that the allocator is for (default: the one in RUN)")
    fit.add_argument(
        "--output", type=Path, metavar="FILE", help="the file to write (default: allocator.safetensors in RUN)"
    )
    fit.set_defaults(run=_fit_allocator)

    text = "check which sandboxes and GPUs work, and clean up after dead runs; with --config, check that a run fits"
    _add_doctor_flags(commands.add_parser("doctor", help=text, description=text, allow_abbrev=False))
    return parser


def _add_doctor_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="estimate this run's memory; any flags of train.py may follow")
    add("--gpu-memory", type=_gib, metavar="GIB", help="the memory of each GPU (default: as on this machine)")
    add(
        "--gpus",
        type=_at_least(1),
        metavar="N",
        help="the number of GPUs (default: the launcher's, 1 with --gpu-memory, or all on this machine)",
    )
    add("--launcher", type=Path, metavar="FILE", help="accelerate's config, which says whether FSDP is on")
    add(
        "--prompt-tokens",
        type=_at_least(1),
        metavar="N",
        help=f"the length of the longest prompt (default: {_PROMPT_TOKENS})",
    )
    parser.set_defaults(run=_doctor)


def _add_env_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--agent", metavar="FILE.py:NAME", help="an agent program, to run on --data in place of an environment")
    add("--data", help="the tasks: a Hugging Face data set's id, a file or a folder")
    add("--executor", help="where the model's code runs: auto, local, docker, landlock, e2b, ray or unsafe")
    add("--max-tool-calls", type=_at_least(0), metavar="N", help="the tool calls allowed in an episode")
    add(
        "--tool-timeout",
        type=_number(0, is_open=True),
        metavar="SECONDS",
        help="the time allowed for one tool call, or one step of a text environment",
    )
    add(
        "--step-timeout",
        type=float,
        metavar="SECONDS",
        help="give up a step, tool, grader, reset or program that takes this long (default: 1800)",
    )
    add("--env-kwargs", type=_json_object, metavar="JSON", help="more arguments of the environment")
    add("--fork-by", choices=WAYS_TO_FORK, help="how an episode is forked (default: the environment's setting)")
    add(
        "--max-turns",
        type=_at_least(1),
        metavar="N",
        help="the most turns of an episode, not counting those that call a tool",
    )
    add(
        "--win-reward",
        type=_number(),
        metavar="R",
        help="the total reward that counts as a win, if the environment gives no verdict",
    )
    add(
        "--cutoff-reward",
        type=_number(),
        metavar="R",
        help="the reward for running out of tokens or calls (default: -1)",
    )


def _add_model_flags(parser: argparse.ArgumentParser, is_eval: bool) -> None:
    """Add the flags that make an agent. Outside `eval`, one that is left out has the value that the run had."""
    add = parser.add_argument
    tokens, temperature = (4096, 1) if is_eval else ("the run's", "the run's")
    add("--model", required=is_eval, help="a model's name or folder, or its name on the server")
    add("--base-url", help="an OpenAI-compatible server, whose key is read from OPENAI_API_KEY")
    add("--vllm", action="store_true", default=None, help="sample with vLLM, in this process or at --base-url")
    add("--concurrency", type=_at_least(1), default=16, metavar="N", help="episodes at once (default: 16)")
    add("--max-tokens", type=_at_least(1), metavar="N", help=f"the tokens allowed in an episode (default: {tokens})")
    add("--temperature", type=_number(0), help=f"the sampling temperature; 0 is greedy (default: {temperature})")
    add("--seed", type=_at_least(0), default=0, help="the random seed (default: 0)")
    add("--system-prompt", metavar="TEXT", help="the system prompt, which goes before each task")
    add("--fenced-python", action="store_true", default=None, help="treat a local model's fenced Python as a tool call")
    add("--chat-template-kwargs", type=_json_object, metavar="JSON", help="arguments of a local model's chat template")
    add(
        "--request-kwargs",
        type=_json_object,
        metavar="JSON",
        help="more fields of each request to the server; null removes a field",
    )
    add("--vllm-kwargs", type=_json_object, metavar="JSON", help="arguments of vllm.LLM, such as max_model_len")
    add("--history-turns", type=_at_least(1), metavar="N", help="show the model only the task and its last N turns")
    if is_eval:
        parser.set_defaults(max_tokens=4096, temperature=1.0, fenced_python=False)


def _add_eval_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--env", metavar="ID", help=_ENV)
    add("--output-dir", required=True, type=Path, help="where summary.json and the transcripts go")
    add("--samples", type=_at_least(1), default=1, metavar="K", help="episodes of each task (default: 1)")
    add("--limit", type=_at_least(1), metavar="N", help="use only the first N tasks")
    add(
        "--eval-seeds",
        type=_at_least(1),
        metavar="N",
        help="the number of tasks, for an environment whose tasks are seeds (default: 100)",
    )
    add("--shared-luck", action="store_true", default=None, help="do not seed each episode's random generators afresh")
    _add_model_flags(parser, is_eval=True)
    _add_env_flags(parser)
    parser.set_defaults(run=_eval)


def _add_explain_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="RUN", help="the output folder of training or eval")
    add("--task", metavar="ID", help="explain one loss of this task (default: one loss from each tree)")
    add("--step", type=_at_least(0), metavar="N", help="the training step (default: the last that has a loss)")
    add("--sample", type=_at_least(0), metavar="N", help="which of a task's episodes in an evaluation, from 0")
    add("--node", type=_at_least(1), metavar="ID", help="the node at which the episode ended, as the viewer shows it")
    add("--limit", type=_at_least(1), metavar="N", help="the most episodes to explain")
    add(
        "--budget",
        type=_at_least(1),
        metavar="TURNS",
        help="the most turns to sample for one episode (default: 60 for each of its turns, and at least 300)",
    )
    add("--env", metavar="ID", help="the environment, as for eval, in place of the one that the run recorded")
    _add_model_flags(parser, is_eval=False)
    _add_env_flags(parser)
    parser.set_defaults(run=_explain)


def _add_export_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="RUN", help="the output folder of training or eval, or a file or folder of trees")
    add("--format", required=True, choices=("sft", "dpo"), help="sft for wins, or dpo for pairs of turns")
    add("--output", required=True, type=Path, metavar="FILE", help="the JSON Lines file to write")
    add(
        "--confidence",
        type=_number(),
        default=0.9,
        metavar="P",
        help="how likely it must be that a pair's chosen turn is the better one (default: %(default)s)",
    )
    parser.set_defaults(run=_export)


def _add_view_flags(parser: argparse.ArgumentParser) -> None:
    add, where = parser.add_argument, parser.add_mutually_exclusive_group()
    add("runs", nargs="+", type=Path, metavar="RUN", help="the output folder of training or eval, or a file of trees")
    where.add_argument(
        "--output", type=Path, metavar="FILE", help="the page to write (default: report.html in the first RUN)"
    )
    where.add_argument("--print", action="store_true", help="print the trees in the terminal instead of writing a page")
    add("--step", type=_at_least(0), metavar="N", help="show only the trees of this step")
    add("--task", metavar="ID", help="show only the trees of this task")
    add(
        "--max-trees",
        type=_at_least(1),
        metavar="N",
        help="the most trees to show from each run, evenly spread (default: 2,000 or 16 MB, or 10 with --print)",
    )
    parser.set_defaults(run=_view)


def _json_object(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    raise argparse.ArgumentTypeError('must be a JSON object, such as {"level": 1}')


def _gib(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 10_000:
            return float(text)
    raise argparse.ArgumentTypeError("must be a number of GiB, such as 24")


def _number(low: float = -math.inf, is_open: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not math.isfinite(value := float(text)):
            raise argparse.ArgumentTypeError("must be a finite number")
        if value < low or (is_open and value == low):
            raise argparse.ArgumentTypeError(f"must be above {low}" if is_open else f"must be {low} or more")
        return value

    return number


def _at_least(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < low:
            raise argparse.ArgumentTypeError(f"must be {low} or more")
        return int(text)

    return whole_number


def _check(options: argparse.Namespace) -> None:
    from infotree.evaluation.command import run_check

    run_check(options)


def _demo(options: argparse.Namespace) -> None:
    import infotree.train  # noqa: F401  # if an extra is missing, this import raises an error that names it
    from infotree.demo.run import run_demo
    from infotree.report import view

    options.output_dir.mkdir(parents=True, exist_ok=True)
    run_demo(options.output_dir, options.seed, options.steps)
    view(options.output_dir).save(page := options.output_dir / "report.html")
    print(f"The summary, the trees and the model are in {options.output_dir}.")
    print(f"To see the trees, open {page}, written as by: infotree view {shlex.quote(str(options.output_dir))}")


def _doctor(options: argparse.Namespace) -> None:
    hardware = options.gpus, options.gpu_memory, options.launcher
    if options.config:
        from infotree.train.memory.report import report_memory

        flags = ["--config", options.config, *options.training_flags]
        is_well = report_memory(flags, *hardware, options.prompt_tokens or _PROMPT_TOKENS)
    elif any(hardware) or options.prompt_tokens:
        raise ValueError("To estimate memory, name the run's options with --config.")
    else:
        from infotree.doctor import run_doctor

        is_well = run_doctor()
    if not is_well:
        raise SystemExit(1)


def _eval(options: argparse.Namespace) -> None:
    from infotree.evaluation.command import run

    run(options)


def _explain(options: argparse.Namespace) -> None:
    from infotree.evaluation.explaining.command import run

    run(options)


def _export(options: argparse.Namespace) -> None:
    from infotree.evaluation.exporting.run import export

    print(export(options.folder, options.output, options.format, confidence=options.confidence))


def _fit_allocator(options: argparse.Namespace) -> None:
    from infotree.train.learners.fit_allocator import fit_to_run

    fit_to_run(options.folder, options.model, options.output)


def _train(argv: list[str]) -> None:
    from infotree.train.script import main

    main(argv)


def _view(options: argparse.Namespace) -> None:
    from infotree.report.command import run

    with suppress(BrokenPipeError):  # such as when the output is piped to `head`
        run(options)
