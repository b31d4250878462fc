"""reasoning-gym's scorers, run so that an answer can neither execute code nor take for ever.

Several scorers pass the answer to `eval`, directly or through SymPy. A sandbox would not be enough: code that runs
beside the scorer could read the gold answer, or write the score. So they run in a worker process whose `eval` takes
only formulas, and the kernel kills a worker that exceeds its CPU time.
"""

import base64
import functools
import json
import os
import pickle
import signal
import struct
import sys
from contextlib import suppress
from typing import Any

from infotree.envs.adapters import formulas
from infotree.envs.host.helper_processes import HelperPool, HelperProcess, limit_resources
from infotree.errors import InfrastructureError

CPU_SECONDS = 5.0
_MEMORY_BYTES = 1 << 30
_COMMAND = (sys.executable, "-P", "-c", f"from {__name__} import serve; serve()")
_SCORE = struct.Struct("d")
_pool: HelperPool[HelperProcess] = HelperPool()


class Scorer:
    """A thread-safe scorer of a data set's answers. An answer gets 0 if scoring it times out or raises."""

    def __init__(self, dataset: Any) -> None:
        from reasoning_gym.dataset import ProceduralDataset

        self._dataset, self._recipe = dataset, _packed((type(dataset), dataset.config))
        self._only_compares = type(dataset).score_answer is ProceduralDataset.score_answer

    def score(self, answer: str | None, entry: dict[str, Any]) -> float:
        if self._only_compares:
            return float(self._dataset.score_answer(answer, entry))
        request = [self._recipe, _packed(entry), answer, CPU_SECONDS]
        with _pool.slots:
            with suppress(IndexError, InfrastructureError):  # no worker is idle, or the idle worker has died
                return _ask(_pool.idle.pop(), request)
            return _ask(HelperProcess("reasoning-gym's scorer", _COMMAND, os.environ), request)


def _packed(value: Any) -> str:
    return base64.b64encode(pickle.dumps(value)).decode()


def _ask(worker: HelperProcess, request: list[Any]) -> float:
    reply = b""
    try:
        worker.send(request)
        if reply := worker.receive(_SCORE.size):
            return _SCORE.unpack(reply)[0]
        if worker.process.wait() == -signal.SIGPROF:
            return 0.0
        raise InfrastructureError(worker.exit_message())
    finally:
        if reply:
            _pool.idle.append(worker)
        else:
            worker.stop()


def serve() -> None:
    """Run the worker's loop: read one JSON request per line of stdin, and write each score to stdout."""
    replies = os.dup(1)
    quiet = os.open(os.devnull, os.O_WRONLY)
    os.dup2(quiet, 1)  # a stray print must not be taken for a reply
    formulas.confine_sympy()
    limit_resources(_MEMORY_BYTES)
    for line in sys.stdin:
        recipe, packed, answer, seconds = json.loads(line)
        dataset, entry = _dataset(recipe), pickle.loads(base64.b64decode(packed))
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            score = dataset.score_answer(answer, entry)
        except Exception:
            # Some scorers raise on an unreadable answer. If the gold raises too, the scorer is broken: exit.
            dataset.score_answer(entry["answer"], entry)
            score = 0.0
        signal.setitimer(signal.ITIMER_PROF, 0)
        os.write(replies, _SCORE.pack(score))


@functools.lru_cache(maxsize=256)
def _dataset(recipe: str) -> Any:
    kind, config = pickle.loads(base64.b64decode(recipe))
    dataset = kind(config=config)
    own = {base.__module__ for base in kind.__mro__ if "score_answer" in vars(base)}  # includes a user's subclass
    for name, module in list(sys.modules.items()):
        if name in own or name.startswith("reasoning_gym."):
            formulas.confine(module)
    return dataset
