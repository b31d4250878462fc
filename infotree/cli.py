"""The `infotree` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from infotree.errors import InfrastructureError


def main(argv: Sequence[str] | None = None) -> None:
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        if argv[:1] == ["train"]:  # TRL's parser reads its flags, --help included
            _train(argv[1:])
        else:
            options = _parser().parse_args(argv)
            options.run(options)
    except (InfrastructureError, ModuleNotFoundError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="infotree", description="Train tool-using agents on rollout trees.")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    text = "train a small model from nothing on a CPU, in a few minutes"
    demo = commands.add_parser("demo", help=text, description=text, allow_abbrev=False)
    demo.add_argument("--output-dir", type=Path, help="keep summary.json, the trees and the model here")
    demo.add_argument("--seed", type=_at_least(0), default=0, help="default: %(default)s")
    demo.add_argument("--steps", type=_at_least(1), default=24, help="steps of tree training (default: %(default)s)")
    demo.set_defaults(run=_demo)

    commands.add_parser("train", help="train a model, with the flags of train.py")

    text = "say which executors work here and how to mend the others, and remove what dead runs left"
    commands.add_parser("doctor", help=text, description=text).set_defaults(run=_doctor)
    return parser


def _at_least(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < low:
            raise argparse.ArgumentTypeError(f"must be {low} or more")
        return int(text)

    return whole_number


def _demo(options: argparse.Namespace) -> None:
    import infotree.train  # noqa: F401  # names the missing extra, if one is
    from infotree.demo.run import run_demo

    with nullcontext(options.output_dir) if options.output_dir else tempfile.TemporaryDirectory() as folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        run_demo(Path(folder), options.seed, options.steps)
    if options.output_dir:
        print(f"The summary, the trees and the model are in {options.output_dir}.")


def _doctor(_: argparse.Namespace) -> None:
    from infotree.doctor import run_doctor

    if not run_doctor():
        raise SystemExit(1)


def _train(argv: list[str]) -> None:
    from infotree.train.script import main

    main(argv)
