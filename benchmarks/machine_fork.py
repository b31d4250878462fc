"""Time a whole machine's snapshot and fork beside a bare `docker commit` and `docker run` of the same state."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

from infotree.executors import DockerExecutor
from infotree.executors.base import Machine

SET_UP = "useradd -m jack; mkdir /data; cd /data; for i in {1..20}; do echo $RANDOM > $i.txt; done; x=1"
CHANGE = "echo $RANDOM >> /data/1.txt"
TARGET = 1.5


def run(machine: Machine, code: str) -> None:
    if (result := machine.run("bash", code, 60)).status != "ok":
        raise RuntimeError(result.output)


def measure(executor: DockerExecutor, stack: ExitStack, rounds: int) -> dict[str, float]:
    api, source, busy = executor.engine.api, executor.start_machine(), executor.start_machine()
    run(source, SET_UP)
    run(busy, SET_UP)
    run(busy, "sleep 1000 & su - jack")

    def start(image: str, undo: ExitStack) -> str:
        host = api.create_host_config(network_mode="none")
        key: str = api.create_container(image, ["sleep", "600"], host_config=host)["Id"]
        undo.callback(api.remove_container, key, force=True)
        api.start(key)
        return key

    def execute(code: str) -> None:
        api.exec_start(api.exec_create(plain, ["bash", "-c", code]))

    def bare(undo: ExitStack) -> None:
        image = api.commit(plain)["Id"]
        undo.callback(api.remove_image, image, noprune=True)
        start(image, undo)

    def fork(machine: Machine) -> Callable[[ExitStack], object]:
        return lambda undo: undo.enter_context(undo.enter_context(machine.snapshot()).fork())

    plain = start(executor.engine.image("machine"), stack)
    execute(SET_UP)
    # Each has an untimed step ahead of it. A fork is timed until its shell is ready; the bare run only until it starts.
    actions: dict[str, tuple[Callable[[], None], Callable[[ExitStack], object]]] = {
        "bare_commit_and_run_ms": (lambda: execute(CHANGE), bare),
        "fork_ms": (lambda: run(source, CHANGE), fork(source)),
        "snapshot_after_reading_ms": (lambda: run(source, "ls"), lambda undo: undo.enter_context(source.snapshot())),
        "fork_by_replay_ms": (lambda: None, fork(busy)),
    }
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds):  # in turn, so that a change of load falls on all alike
        for name, (prepare, action) in actions.items():
            prepare()
            with ExitStack() as undo:
                began = time.perf_counter()
                action(undo)
                times[name].append(1000 * (time.perf_counter() - began))
    return {name: round(statistics.median(values), 1) for name, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with DockerExecutor() as executor, ExitStack() as stack:
        figures = measure(executor, stack, options.rounds)
    figures |= {"ratio": round(figures["fork_ms"] / figures["bare_commit_and_run_ms"], 2), "target": TARGET}
    print(json.dumps(figures) if options.json else "\n".join(f"{name}: {value}" for name, value in figures.items()))
    sys.exit(figures["ratio"] > TARGET)


if __name__ == "__main__":
    main()
