"""Measure how one tree's processor time and memory grow with its turns and its leaves. It needs Linux.

A scripted policy plays through the real agent, search, advantages, metrics, training rows and saving.
"""

import argparse
import ctypes
import gc
import json
import multiprocessing
import random
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from infotree import Task, ToolEnv, tool, tool_call
from infotree.agents import Agent, ChatFormat, Completion, Request
from infotree.demo.warm_start import build_tokenizer
from infotree.search import Strategy, TreeSearch, save_trees
from infotree.search.records.tallies import tally
from infotree.train.packing.rows import rows_of, split_packed

TARGET = 15
# Each preset, its options, and whether an episode can win. The default speculates, as in training.
# `infotree` is only reported.
CASES: dict[str, tuple[str, dict[str, int], bool]] = {
    "infotree-unbiased": ("infotree-unbiased", {"max_staleness": 2}, True),
    "gigpo": ("gigpo", {}, True),
    "infotree-graph": ("infotree-graph", {}, True),
    "infotree-graph, all losing": ("infotree-graph", {}, False),
    "infotree": ("infotree", {}, True),
}
LAST_TURN = "!"
TOKENIZER = build_tokenizer([])  # a token for each byte


class Job(NamedTuple):
    """One tree to grow."""

    case: str
    turns: int = 8
    leaves: int = 16
    state_mb: int = 0  # of an array in the environment
    rewrites_state: bool = False  # whether each turn changes all of that array, or one element
    output_mb: int = 0  # of each observation


class Walk(ToolEnv):
    """A walk of a fixed length, whose states sometimes meet. Two in three end in a loss."""

    def load_tasks(self) -> list[Task]:
        return [Task("walk", "Walk.")]

    def setup(self, task: Task) -> None:
        self.turn, self.place, self.array = 1, 0, np.random.default_rng(0).random(self.data.state_mb << 17)

    @tool
    def go(self, n: int) -> str:
        """Move."""
        self.turn, self.place = self.turn + 1, self.place + n
        self.array[: None if self.data.rewrites_state else 1] += self.np_random.random()
        return "a b " * (self.data.output_mb << 18) + str(self.place) + LAST_TURN * (self.turn == self.data.turns)

    def state_key(self) -> tuple[int, int]:
        return self.turn, self.place

    def grade(self, task: Task, answer: str) -> bool:
        return CASES[self.data.case][2] and self.place % 3 == 0


class Walker:
    """A policy that reads only the end of its prompt, so that it costs the same in every turn."""

    context_length = 1 << 17

    def __init__(self) -> None:
        texts = ["Done.", *(tool_call("go", n=n) for n in range(10))]
        self._answer, *self._moves = ([*TOKENIZER.encode(text), TOKENIZER.eos_token_id] for text in texts)
        [self._last_turn] = TOKENIZER.encode(LAST_TURN)

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return list(map(self._complete, requests))

    def _complete(self, request: Request) -> Completion:
        rng = random.Random(request.seed)
        ids = self._answer if self._last_turn in request.prompt_ids[-24:] else rng.choice(self._moves)
        return Completion(tuple(ids), (-rng.random(),) * len(ids), (rng.random(),) * len(ids), "stop_id")


def run(job: Job) -> None:
    name, options, _ = CASES[job.case]
    search = TreeSearch(Agent(Walker(), ChatFormat(TOKENIZER), None), Strategy.preset(name, job.leaves, **options))
    [tree] = trees = search.grow(Walk(job, max_tool_calls=job.turns), [0], seed=0)
    depths = {leaf.depth for leaf in tree.leaves}
    if len(tree.leaves) != job.leaves or depths != {1 if job.output_mb else job.turns}:
        raise RuntimeError(f"{job} grew {len(tree.leaves)} leaves at the depths {depths}.")
    tally(trees)
    split_packed(rows_of(trees), 1 << 17)
    with tempfile.TemporaryDirectory() as folder:
        save_trees(trees, Path(folder) / "trees.jsonl")


def cost_of(job: Job) -> tuple[float, float]:
    """Return the seconds of processor time that a job takes, and the megabytes by which it raises the peak memory."""

    def megabytes(field: str) -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    run(Job(job.case, leaves=8))  # so that imports and caches are not counted
    gc.freeze()  # or only the larger job would pay for collections over all that torch has imported
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = megabytes("VmRSS"), time.process_time()
    run(job)
    return time.process_time() - start, megabytes("VmHWM") - before


def measured(job: Job) -> tuple[float, float]:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(cost_of, (job,))


def growth(case: str, axis: str, size: int) -> dict[str, Any]:
    smaller, larger = (Job(case)._replace(**{axis: each}) for each in (size, 10 * size))
    # The smaller job is over too quickly for one timing.
    first, large, *more = map(measured, [smaller, larger, smaller, smaller])
    small = sorted([first, *more])[1]
    time_ratio, memory_ratio = (after / before for before, after in zip(small, large, strict=True))
    print(
        f"{case}, {size} and {10 * size} {axis}: {small[0]:.2f} s and {large[0]:.2f} s ({time_ratio:.1f} times); "
        f"{small[1]:.0f} MB and {large[1]:.0f} MB ({memory_ratio:.1f} times)",
        flush=True,
    )
    return {"case": case, "axis": axis, "small": small, "large": large, "time": time_ratio, "memory": memory_ratio}


def large_states() -> list[dict[str, Any]]:
    jobs = [
        Job(case, 20, 16, mb, rewrites)
        for mb in (5, 50)
        for rewrites in (False, True)
        for case in ("gigpo", "infotree")
    ]
    results = []
    for job in [*jobs, Job("gigpo", leaves=1, output_mb=5)]:
        seconds, memory = measured(job)
        print(f"{job}: {seconds:.2f} s and {memory:.0f} MB", flush=True)
        results.append(job._asdict() | {"seconds": seconds, "memory": memory})
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=100, help="the smaller length, for 16 leaves; 0 skips it")
    parser.add_argument("--leaves", type=int, default=160, help="the smaller tree, for 8 turns; 0 skips it")
    parser.add_argument("--large", action="store_true", help="measure large states and a large observation instead")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    sizes = [(axis, size) for axis in ("turns", "leaves") if (size := getattr(options, axis))]
    results = large_states() if options.large else [growth(case, *size) for case in options.cases for size in sizes]
    if options.json:
        print(json.dumps(results))
    held = [] if options.large else [each for each in results if each["case"] != "infotree"]
    if any(max(each["time"], each["memory"]) > TARGET for each in held):
        sys.exit(f"Ten times the size cost more than {TARGET} times as much.")


if __name__ == "__main__":
    main()
