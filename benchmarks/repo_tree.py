"""The tool time of a 16-leaf tree on a software task, beside that of 16 independent episodes.

python benchmarks/repo_tree.py [--json]

A scripted agent makes 30 calls in a repository of 200 modules: it searches, reads and edits, runs the tests at its
5th, 15th and 25th call, and then submits. The time covers every reset, call, grading, snapshot, fork and close. They
take turns, so that none slows another. The task's trial is made before, since all strategies need it once.
"""

import argparse
import json
import os
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).parents[1]))

from infotree import tool_call
from infotree.agents import Agent
from infotree.envs.benchmarks.repo.env import RepoEnv
from infotree.search import Strategy, TreeSearch, TreeSearchEnv
from infotree.search.env import EnvSnapshot
from tests.agents.scripted import ScriptedPolicy
from tests.envs.benchmarks.repo.projects import FIX, bash, make_row
from tests.search.trees import CHAT, TOKENIZER

CALLS, MODULES = 30, 200
STRATEGIES: dict[str, tuple[str, dict[str, Any]]] = {
    "default": ("infotree-unbiased", {}),
    "default, initial_rollouts=2": ("infotree-unbiased", {"initial_rollouts": 2}),
    "deepsearch, max_depth=30": ("deepsearch", {"max_depth": CALLS}),
}


def write(context: str, rng: random.Random) -> str:
    turn, n = context.count("<|im_start|>assistant"), rng.randrange(MODULES)
    if turn > CALLS:
        action = "Done."
    elif turn % 10 == 5:
        action = bash("python -m pytest -q | tail -1")
    elif turn % 10 == 0:  # about half of the episodes make the fix
        action = FIX if rng.random() < 0.2 else tool_call("edit", path=f"calc/part{n}.py", old="first", new="second")
    else:
        action = bash(rng.choice([f"grep -rlw 'f{n}' calc", f"head -3 calc/part{n}.py", "git diff --shortstat"]))
    return f"{action}<|im_end|>"


@contextmanager
def timed() -> Iterator[Counter[str]]:
    """Add up the seconds that environments take, by kind of work. A call inside another counts as the outer one."""
    seconds, lock, inside = Counter[str](), threading.Lock(), threading.local()

    def timing(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            if getattr(inside, "call", False):
                return function(*arguments, **options)
            with lock:
                inside.call, start = True, time.perf_counter()
                try:
                    return function(*arguments, **options)
                finally:
                    inside.call = False
                    is_answer = kind == "calls" and "<tool_call>" not in arguments[1]
                    seconds["grading" if is_answer else kind] += time.perf_counter() - start

        return call

    kinds = {"reset": "resets", "step": "calls", "snapshot": "forks", "fork": "forks", "close": "closing"}
    with ExitStack() as stack:
        for owner in (TreeSearchEnv, EnvSnapshot):
            for name in kinds.keys() & vars(owner).keys():
                stack.enter_context(patch.object(owner, name, timing(getattr(owner, name), kinds[name])))
        yield seconds


def independent(env: RepoEnv, leaves: int, seed: int) -> dict[str, float]:
    """Play episodes that each start with a reset, and are never snapshotted."""
    wrapped, rng = TreeSearchEnv(env), random.Random(seed)
    with timed() as seconds:
        for _ in range(leaves):
            wrapped.reset()
            for turn in range(1, CALLS + 2):
                wrapped.step(write("<|im_start|>assistant" * turn, rng).removesuffix("<|im_end|>"))
            wrapped.close()
    return {"turns": leaves * (CALLS + 1), "seconds": sum(seconds.values()), **seconds}


def tree_of(env: RepoEnv, strategy: Strategy, leaves: int, seed: int) -> dict[str, float]:
    search = TreeSearch(Agent(ScriptedPolicy(TOKENIZER, write), CHAT, 100_000), strategy)
    with timed() as seconds:
        [tree] = search.grow(env, [0], seed=seed)
    if tree.errors or [leaf.depth for leaf in tree.leaves] != [CALLS + 1] * leaves:
        raise RuntimeError(f"The tree is not whole: {tree.errors}")
    return {"turns": len(tree.nodes) - 1, "seconds": sum(seconds.values()), **seconds}


def measure(leaves: int, executor: str, seed: int) -> dict[str, dict[str, float]]:
    modules = {f"calc/part{n}.py": f"# first\ndef f{n}(x):\n" + "    x += 1\n" * 200 for n in range(MODULES)}
    with tempfile.TemporaryDirectory() as folder, RepoEnv([make_row(Path(folder), modules)], executor=executor) as env:
        env.reset()
        env.close()
        results = {"independent": independent(env, leaves, seed)}
        for label, (name, options) in STRATEGIES.items():
            results[label] = tree_of(env, Strategy.preset(name, leaves, **options), leaves, seed)
    whole = results["independent"]["seconds"]
    return {
        label: {name: round(value, 2) for name, value in ({"ratio": each["seconds"] / whole} | each).items()}
        for label, each in results.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--leaves", type=int, default=16)
    parser.add_argument("--executor", default="local")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = measure(options.leaves, options.executor, options.seed)
    figures_and_notes = figures | {"target": "a ratio of at most 0.6", "load": round(os.getloadavg()[0], 1)}
    lines = (f"{name:30}{value}" for name, value in figures_and_notes.items())
    print(json.dumps(figures_and_notes) if options.json else "\n".join(lines))


if __name__ == "__main__":
    main()
