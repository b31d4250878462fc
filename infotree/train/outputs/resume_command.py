"""Telling the user of `train.py` how to go on with a run that has stopped."""

import json
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from infotree import signals
from infotree.evaluation.redaction import redacted
from infotree.train.outputs.checkpoints import CheckpointError

_FLAG = "--resume_from_checkpoint"
_ANY_SPELLING = re.compile(_FLAG.replace("_", "[-_]"))


@contextmanager
def saying_how_to_resume(flags: list[str], says: bool) -> Iterator[None]:
    """Add the command that resumes to an error. After a signal, print it and exit with the signal's usual status."""
    command = resume_command(flags)  # now, since a launcher may be gone by then
    try:
        yield
    except signals.STOPS as stop:
        if says:
            lines = ["Stopped.", *getattr(stop, "__notes__", ()), "To go on, run:"]
            print(" ".join(lines), command, sep="\n", file=sys.stderr, flush=True)
        raise SystemExit(signals.exit_status(stop)) from None
    except Exception as error:
        if not isinstance(error, FloatingPointError | CheckpointError):  # the same command would fail again
            error.add_note(f"To go on, run:\n{command}")
        raise


def resume_command(flags: list[str]) -> str:
    """Return the command that started this process, or its launcher, set to resume from the newest checkpoint."""
    pairs = zip(["", *flags], flags, strict=False)
    kept = [word for before, word in pairs if not (_ANY_SPELLING.match(word) or _ANY_SPELLING.fullmatch(before))]
    words = [*_program(flags), *kept, _FLAG, "true"]
    values = list(map(_parsed, words))
    # A scheduler keeps this output in a file, so it must not show a key.
    return shlex.join(words) if redacted(values) == values else f"the same command, with {_FLAG} true"


def _parsed(word: str) -> Any:
    """Return the JSON that a word holds, as the value of --env_kwargs does, or else the word."""
    with suppress(ValueError):
        value = json.loads(word.partition("=")[2] if word.startswith("--") else word)
        return value if isinstance(value, dict | list) else word
    return word


def _program(flags: list[str]) -> list[str]:
    """Return the words that came before the flags."""
    commands = [sys.orig_argv]
    with suppress(psutil.Error, AttributeError):
        commands.insert(0, psutil.Process().parent().cmdline())
    for words in commands:
        if flags and words[-len(flags) :] == flags:
            return words[: -len(flags)]
    return ["infotree", "train"]
