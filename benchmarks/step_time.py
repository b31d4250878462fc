"""Seconds for a training step of stock TRL, of our `flat` and of three tree strategies, in turns in one run.

    python benchmarks/step_time.py [--json]

All have the same model, tool, sandboxes and tasks, and 16 leaves for each task: `infotree-graph` does not stop early
here. TRL sits out the workloads of 32 prompts and of a single turn unless it is named. In the second, trees branch
inside the turn, and `treerl` joins in. Figures are means over the steps:

    step              seconds, from the first token to the optimiser's step
    cpu               the processor time of the trainer's process in it, which other programs disturb less
    generate, update  the step's seconds in the model
    tools             the rest of the step: waiting for sandboxes, templates, grading
    *_tokens          tokens that entered the model, padding included
    sampled           tokens that the model wrote
    generate_passes   forward passes while sampling
    turns, won        of an episode, and the share of episodes with the right answer
    uniform           the share of tasks with one outcome only, whose update we skip and TRL does not
    peak_mb           the trainer's process at its largest, without the sandboxes; on a GPU, its memory
"""

import argparse
import json
import multiprocessing
import os
import statistics
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import product
from multiprocessing.connection import Connection

TRAINERS = ("trl", "flat", "infotree-unbiased", "infotree", "infotree-graph", "treerl")
# The tokens of a prompt and of a turn, the tasks of a step, and whether an episode is a single turn.
WORKLOADS = {
    "long_prompts": (500, 60, 4, False),
    "long_turns": (200, 250, 2, False),
    "many_prompts": (500, 60, 32, False),
    "single_turn": (200, 600, 8, True),
}
COLUMNS = (
    *("step", "cpu", "generate", "tools", "update", "generate_tokens", "generate_passes", "update_tokens"),
    *("sampled", "leaves", "turns", "won", "uniform", "peak_mb"),
)
Figures = dict[str, float]
Serve = Callable[[str, argparse.Namespace, Connection], None]  # runs the trainer of that name


def serve(sizes: tuple[int, int, int, bool], name: str, options: argparse.Namespace, pipe: Connection) -> None:
    import step_time_trainers  # not in the parent, whose size would count towards each child's peak

    step_time_trainers.serve(name, sizes, options, pipe)


def measure(trainers: Sequence[str], serve: Serve, options: argparse.Namespace) -> dict[str, Figures]:
    """Start each trainer in a process of its own, let them take steps in turn, and return each one's figures."""
    context = multiprocessing.get_context("spawn")
    pipes, steps = {}, {name: [] for name in trainers}
    with ExitStack() as stack:
        for name in trainers:
            pipes[name], theirs = context.Pipe()
            process = context.Process(target=serve, args=(name, options, theirs))
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(pipes[name].close)
        for pipe in pipes.values():
            pipe.recv()
        for _ in range(options.rounds):
            for name, pipe in pipes.items():
                pipe.send("step")
                steps[name].append(pipe.recv())
        for pipe in pipes.values():
            pipe.send("end")
    return {name: summarise(each) for name, each in steps.items()}


def summarise(steps: list[Figures]) -> Figures:
    times = [step["step"] for step in steps]
    means = {column: statistics.mean(step.get(column, 0) for step in steps) for column in COLUMNS}
    extremes = {"peak_mb": steps[-1]["peak_mb"], "fastest_step": min(times), "slowest_step": max(times)}
    return {name: round(value, 3) for name, value in (means | extremes).items()}


def show(results: dict[str, Figures]) -> None:
    print(" " * 16, *(f"{name:>17}" for name in results))
    for column in next(iter(results.values())):
        print(f"{column:16}", *(f"{figures[column]:17.2f}" for figures in results.values()))
    for name, other in product(TRAINERS[2:], TRAINERS[:2]):
        if {name, other} <= set(results):
            time, tokens = (results[name][figure] / results[other][figure] for figure in ("step", "sampled"))
            print(f"{name} / {other}: {time:.2f} of the time, for {tokens:.2f} of the sampled tokens", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3, help="steps of each trainer")
    parser.add_argument("--prompts", type=int, help="tasks in a step, in place of the workload's own")
    parser.add_argument("--width", type=int, default=128, help="the model's hidden size, a multiple of 128")
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--trainers", nargs="+", choices=TRAINERS)
    for name in TRAINERS:
        parser.add_argument(f"--{name}", type=json.loads, default={}, help="more options of its config, as JSON")
    parser.add_argument("--json", action="store_true", help="end with one line; its top level is the first workload")
    options = parser.parse_args()
    if min(options.rounds, options.prompts or 1, options.layers, options.width) < 1 or options.width % 128:
        parser.error("rounds, prompts and layers must be 1 or more, and width a multiple of 128.")
    os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", TRL_EXPERIMENTAL_SILENCE="1")
    results = {}
    for workload in options.workloads:
        sizes = WORKLOADS[workload]
        trainers = TRAINERS[1:] if workload == "single_turn" else TRAINERS[workload == "many_prompts" : -1]
        results[workload] = measure(options.trainers or trainers, partial(serve, sizes), options)
        print("\n{}: prompts of about {} tokens, turns of about {}".format(workload, *sizes))
        show(results[workload])
    if options.json:
        print(json.dumps({name: figures["step"] for name, figures in results[options.workloads[0]].items()} | results))


if __name__ == "__main__":
    main()
