"""A small repository with a bug, whose later commit holds the fix and the hidden test."""

import os
import subprocess

from infotree import tool_call

BUGGY = "def mean(values):\n    return sum(values) // len(values)\n"
FIXED = "def mean(values):\n    return sum(values) / len(values)  # the-fix\n"
OLD_TEST = "from calc.stats import mean\n\n\ndef test_whole():\n    assert mean([1, 3]) == 2\n"
HIDDEN_TEST = (
    "from expected import HALF\n\nfrom calc.stats import mean\n\n\n"
    "def test_half():  # the-hidden-test\n    assert mean([1, 2]) == HALF\n"
)
FILES = {
    "calc/__init__.py": "",
    "calc/stats.py": BUGGY,
    "tests/test_old.py": OLD_TEST,
    "tests/expected.py": "HALF = 1.5\n",
    "pytest.ini": "[pytest]\naddopts = --disable-plugin-autoload\n",  # the plugins here take seconds to load
}
FIX = tool_call("edit", path="calc/stats.py", old="//", new="/")


def git(folder, *arguments):
    identity = {f"GIT_{who}_{what}": "dev" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
    variables = os.environ | identity | {"GIT_CONFIG_GLOBAL": os.devnull}
    return subprocess.check_output(["git", "-C", folder, *arguments], env=variables).decode()


def commit(folder, files, message="A change"):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).unlink() if text is None else (folder / name).write_text(text)
    if not (folder / ".git").exists():
        git(folder, "init", "-q", "-b", "main")
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", message)
    return git(folder, "rev-parse", "HEAD").strip()


def make_row(folder, files=None, fix=None, tests=None):
    base = commit(folder, FILES | (files or {}))
    fixed = commit(folder, fix or {"calc/stats.py": FIXED}, "the-fix")
    commit(folder, tests or {"tests/test_new.py": HIDDEN_TEST})
    return {
        "instance_id": "mean",
        "repo": str(folder),
        "base_commit": base,
        "problem_statement": "The mean of 1 and 2 is 1.",
        "patch": git(folder, "diff", "--binary", base, fixed),
        "test_patch": git(folder, "diff", "--binary", fixed, "HEAD"),
        "FAIL_TO_PASS": ["tests/test_new.py::test_half"],
        "PASS_TO_PASS": ["tests/test_old.py::test_whole"],
    }


def bash(command):
    return tool_call("bash", command=command)


def reward(env, *turns):
    env.reset(options={"index": 0})
    for turn in turns:
        env.step(turn)
    _, value, terminated, _, info = env.step("Done.")
    assert (terminated, info["is_success"]) == (True, value == 1)
    return value
