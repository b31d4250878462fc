"""A data set's rows as tasks. A task's id is its row's number, and the row is in its metadata."""

import itertools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from datasets import Dataset, IterableDataset

from infotree.envs.task_env import Task

DataRow = dict[str, Any]
NO_PROMPT = [{"role": "user", "content": ""}]  # TRL's, where an environment's reset gives the task


def is_endless(train_dataset: Any) -> bool:
    return train_dataset is None or isinstance(train_dataset, IterableDataset)


def check_data_set(data_set: Any) -> None:
    if not isinstance(data_set, Dataset | list):
        raise TypeError(f"A data set must be a Dataset or an IterableDataset, not {type(data_set).__name__}.")
    if not len(data_set):
        raise ValueError("A data set has no rows.")


class RowTasks(Sequence[Task]):
    """A data set's rows as a sequence of tasks. If `columns` are named, only those are kept."""

    def __init__(self, rows: Any, columns: Sequence[str] | None) -> None:
        self._rows, self._columns = rows, columns

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        row = {name: value for name, value in self._rows[index].items() if not self._columns or name in self._columns}
        return Task(str(index), "", metadata={"row": row})


class RowStream:
    """The first `length` rows of endless passes over an iterable data set. It holds only the latest `window` of them.

    A row follows from its index alone, so a resumed run reads on from where it was.
    """

    def __init__(self, data_set: IterableDataset | None, length: int, window: int, seed: int | None) -> None:
        self._data_set, self._length, self._seed = data_set, length, seed
        self._latest: deque[DataRow] = deque(maxlen=window)
        self._rows, self._read = self._passes(), 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, place: int) -> DataRow:
        if not 0 <= place < self._length:
            raise IndexError(place)
        with self._lock:
            if place < self._read - len(self._latest):
                self._rows, self._read = self._passes(), 0
                self._latest.clear()
            while self._read <= place:
                self._latest.append(next(self._rows))
                self._read += 1
            return self._latest[place - self._read]

    def _passes(self) -> Iterator[DataRow]:
        if self._data_set is None:
            yield from itertools.repeat({"prompt": NO_PROMPT})
            return
        for epoch in itertools.count():
            rows = iter(self._data_set if self._seed is None else self._data_set.shuffle(seed=self._seed + epoch))
            if (first := next(rows, None)) is None:
                raise ValueError("A pass over train_dataset gave no rows.")
            yield from itertools.chain([first], rows)
