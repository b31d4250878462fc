"""Which tasks a step gets. It follows from the step and the seed alone, so a resumed run sees the same."""

from functools import lru_cache

import numpy as np


def task_indices(batch: int, size: int, tasks: int, seed: int | None) -> list[int]:
    """The `batch`-th run of `size` indices in an endless series of passes over the tasks, shuffled unless no seed."""
    places = [divmod(place, tasks) for place in range(batch * size, (batch + 1) * size)]
    return [i if seed is None else int(_order(tasks, seed, epoch)[i]) for epoch, i in places]


@lru_cache(maxsize=2)
def _order(tasks: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(tasks)
