"""Which tasks a step gets. It follows from the step and the seed alone, so a resumed run sees the same."""

from functools import lru_cache

import numpy as np


def task_indices(batch: int, size: int, task_count: int, seed: int | None) -> list[int]:
    """Return batch number `batch` of an endless series of passes over the tasks. A `seed` shuffles each pass."""
    places = [divmod(place, task_count) for place in range(batch * size, (batch + 1) * size)]
    return [i if seed is None else int(_order(task_count, seed, epoch)[i]) for epoch, i in places]


@lru_cache(maxsize=2)
def _order(task_count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(task_count)
