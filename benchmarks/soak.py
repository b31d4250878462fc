"""Play many episodes with forks while sandboxes are killed and the code misbehaves, and see what is left.

The player is a script that always gives the right answer, so any loss is a failure of ours that became a reward.
It kills only processes that this run started, and the code stays within small limits.
"""

import argparse
import faulthandler
import gc
import json
import logging
import random
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from infotree import Task, ToolEnv, tool, tool_call
from infotree.agents.loop import Context, Episode, Step, Turn, with_result
from infotree.agents.runner import Work
from infotree.envs.tools import PythonTool
from infotree.errors import SandboxError
from infotree.executors import LandlockExecutor, Limits, LocalExecutor, owners
from infotree.executors.guest import linux
from infotree.search import Strategy, TreeSearch
from infotree.search.scheduler import RolloutsFailedError

LIMITS = Limits(memory=64 << 20, disk=1 << 20, processes=8, output=2000)
MISCHIEF = {
    "loop": "while True: pass",
    "fork": "import os, time\nfor _ in range(6): os.fork()\ntime.sleep(5)",
    "flood": "while True: print('x' * 10000)",
    "memory": "hog = []\ntry:\n  for _ in range(20): hog.append(b'x' * (8 << 20))\nfinally: del hog",
    "disk": "import tempfile\nwith tempfile.TemporaryFile() as file: file.write(bytes(2 << 20))",
    "exit": "import os; os._exit(3)",
    # Its parent, and all that it can see or signal. It first makes sure that the filter hides the rest of the machine.
    "kill": (
        "import contextlib, glob, os\n"
        "try: os.kill(1, 0)\n"
        "except ProcessLookupError:\n"
        "  for pid in {-1, os.getppid(), *(int(path[6:]) for path in glob.glob('/proc/[0-9]*'))} - {os.getpid()}:\n"
        "    with contextlib.suppress(OSError): os.kill(pid, 9)"
    ),
    "fill": "import tempfile\nwhile True:\n with tempfile.NamedTemporaryFile(delete=False) as f: f.write(bytes(9999))",
}
TIDY = "[os.remove(file) for file in os.scandir(os.environ['TMPDIR'])]"
EXECUTORS = {"local": LocalExecutor, "landlock": LandlockExecutor}
TREES, LEAVES = 8, 8
PATIENCE = 300  # seconds for a batch, after which it counts as hung
GROWTH = 50  # MB that a process may gain, for what its allocator keeps


class MarksEnv(PythonTool, ToolEnv):
    """An episode wins if its sandbox holds the marks that it was told it had made, and no other branch's.

    It loses too if a mark finds no room, since a branch first tidies away whatever it filled its own disk with.
    """

    def load_tasks(self) -> list[Task]:
        return [Task(id=str(number), prompt="Make some marks.") for number in range(TREES)]

    def setup(self, task: Task) -> None:
        self.tried: list[str] = []
        self.made: list[str] = []
        self.refused = False
        self._ask("import json, os, pathlib; marks = []")

    @tool
    def mark(self, name: str) -> str:
        """Leave a mark in a file and in a variable.

        Args:
            name: The mark.
        """
        self.tried.append(name)
        code = f"{TIDY}; pathlib.Path({name!r}).write_bytes(bytes(9999)); marks.append({name!r})"
        result = self.sandbox.run("python", code, 60)
        self.made += [name] * (result.status == "ok")
        self.refused |= result.status == "error" or "No space" in result.output
        return result.status

    def grade(self, task: Task, answer: str) -> bool:
        variable, files = json.loads(self._ask("print(json.dumps([marks, os.listdir()]))"))
        return not self.refused and variable == self.made and set(self.made) <= set(files) <= set(self.tried)

    def _ask(self, code: str) -> str:
        if (result := self.sandbox.run("python", code, 60)).status == "crash":
            raise SandboxError("the environment's own call was killed")
        return result.output


class Script:
    """Makes a mark, perhaps misbehaves, makes another, and answers."""

    policy = None

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        return Context((), (), 1000)

    def take_turn(self, episode: Episode) -> Work[Turn]:
        last, rng = episode.context.last, episode.rng
        name, action = "answer", "Done."
        if last.tool_calls == 1 and rng.random() < 0.2:
            action = tool_call("python", code=MISCHIEF[name := rng.choice(list(MISCHIEF))])
        elif last.tool_calls < 2 or last.text in MISCHIEF:
            name, action = "mark", tool_call("mark", name=f"{rng.getrandbits(64):x}")
        step = Step(*(yield lambda: episode.step(action)))
        episode.context = episode.context.after(turn := with_result(episode.context.new_turn(name), step))
        return turn


class Killer(threading.Thread):
    """Kills one of this run's processes now and then, but for those in `spared`."""

    def __init__(self, seed: int, period: float) -> None:
        super().__init__(daemon=True)
        self.spared: set[psutil.Process] = set()
        self.kills, self.stop, self.lock = 0, threading.Event(), threading.Lock()
        self._random, self._period = random.Random(seed), period

    def run(self) -> None:
        while not self.stop.wait(self._random.expovariate(1 / self._period)):
            with self.lock, suppress(psutil.Error, IndexError):
                self._random.choice([each for each in started() if each not in self.spared]).kill()
                self.kills += 1


def started() -> list[psutil.Process]:
    for each in psutil.Process().children():  # collect the orphans that have ended
        with suppress(psutil.TimeoutExpired):
            each.wait(0)
    return psutil.Process().children(recursive=True)


def holdings() -> dict[str, int]:
    """Of this process and all that it started, once they have settled."""
    gc.collect()
    time.sleep(2)
    processes = [psutil.Process(), *started()]
    return {
        "processes": len(processes),
        "descriptors": sum(each.num_fds() for each in processes),
        "mounts": sum(Path(f"/proc/{each.pid}/mountinfo").read_text().count("\n") for each in processes),
        "files": sum(1 for _ in Path(tempfile.gettempdir()).glob(f"infotree-{owners.current()}-*/**/*")),
        "threads": sum(each.num_threads() for each in processes),
        "megabytes": sum(each.memory_info().rss for each in processes) >> 20,
    }


def play(search: TreeSearch, env: MarksEnv, counts: Counter[str], episodes: int, seed: int) -> None:
    while counts["episodes"] < episodes:
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        counts["batches"] += 1
        try:
            trees = search.grow(env, range(TREES), seed=seed << 32 | counts["batches"])
        except RolloutsFailedError as error:
            trees = error.trees
        for tree in trees:
            counts.update(episodes=len(tree.leaves), dropped=tree.dropped, failures=len(tree.errors))
            counts.update(losses=sum(leaf.turn.reward != 1 for leaf in tree.leaves))
            counts.update(forks=sum(len(node.children) - 1 for node in tree.nodes[1:] if node.children))
            counts.update(node.turn.text for node in tree.nodes if node.turn.text in MISCHIEF)
            counts.update(killed_calls=sum(node.turn.observation == "crash" for node in tree.nodes))
    faulthandler.cancel_dump_traceback_later()


def soak(kind: str, episodes: int, seed: int, period: float) -> dict[str, Any]:
    """In the first half, the supervisor is killed too. In the second it lives on, so that its leaks add up."""
    counts: Counter[str] = Counter()
    search = TreeSearch(Script(), Strategy.preset("infotree", LEAVES), max_branches=32, threads=4)
    killer, held = Killer(seed, period), {"before": holdings()}
    executor = EXECUTORS[kind](preload=(), limits=LIMITS)
    with executor, MarksEnv(executor=executor, tool_timeout=0.2) as env:
        killer.start()
        play(search, env, counts, episodes // 2, seed)
        with killer.lock:
            executor.close()
            executor.check()
            held["idle"] = holdings()
            killer.spared = set(started())
        play(search, env, counts, episodes, seed)
        killer.stop.set()
        killer.join()
        held["idle again"] = holdings()
        connections = 2 * search.threads  # each end of those that the threads keep for their next call
    held["after"] = holdings()
    slack = {"megabytes": GROWTH, "descriptors": connections, "threads": search.threads}
    leaks = [name for name, count in held["idle"].items() if held["idle again"][name] > count + slack.get(name, 0)]
    leaks += [
        name for name, count in held["before"].items() if held["after"][name] > count + GROWTH * (name == "megabytes")
    ]
    return dict(counts) | {"kills": killer.kills, "held": held, "leaks": leaks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--executor", choices=EXECUTORS, default="local")
    parser.add_argument("--episodes", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--period", type=float, default=0.5, help="mean seconds between kills")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 1)  # so that orphans count as leaks
    logging.getLogger("infotree").setLevel(logging.ERROR)  # each kill would give a warning
    result = soak(options.executor, options.episodes, options.seed, options.period)
    print(json.dumps(result, indent=None if options.json else 2))
    if result["losses"] or result["leaks"]:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
