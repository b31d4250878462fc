"""A Gymnasium space of all strings. The stock `Text` space takes only a listed alphabet."""

import ctypes
import multiprocessing
import string
from collections.abc import Sequence
from typing import Any

import gymnasium
from gymnasium.vector.utils import create_shared_memory, read_from_shared_memory, write_to_shared_memory

_SHARED_BYTES = 4 << 20  # for each environment of an AsyncVectorEnv


class AnyText(gymnasium.Space[str]):
    """Any `str`. Samples are short words."""

    def __init__(self) -> None:
        super().__init__(dtype=str)

    @property
    def is_np_flattenable(self) -> bool:
        return False

    def sample(self, mask: Any = None, probability: Any = None) -> str:
        if mask is not None or probability is not None:
            raise ValueError("AnyText takes no mask and no probabilities.")
        return "".join(self.np_random.choice(list(string.ascii_letters), size=self.np_random.integers(1, 17)))

    def contains(self, x: Any) -> bool:
        return isinstance(x, str)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AnyText)

    def __repr__(self) -> str:
        return "AnyText()"


def encodable(text: str) -> str:
    """Escape lone surrogates, which tokenizers and UTF-8 files refuse."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


class _SharedTexts(Sequence[str]):
    """A live view of the texts in shared memory. AsyncVectorEnv makes it once, and deep-copies it at each step."""

    def __init__(self, memory: Any) -> None:
        self._lengths, self._buffers = memory

    def __len__(self) -> int:
        return len(self._lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self)[index]
        return self._buffers[index][: self._lengths[index]].decode(errors="surrogatepass")

    def __deepcopy__(self, memo: dict[int, Any]) -> tuple[str, ...]:
        return tuple(self)


@create_shared_memory.register(AnyText)
def _create(space: AnyText, n: int = 1, ctx: Any = multiprocessing) -> Any:
    return ctx.RawArray(ctypes.c_int64, n), [ctx.RawArray(ctypes.c_char, _SHARED_BYTES) for _ in range(n)]


@read_from_shared_memory.register(AnyText)
def _read(space: AnyText, shared_memory: Any, n: int = 1) -> Any:
    return _SharedTexts(shared_memory)


@write_to_shared_memory.register(AnyText)
def _write(space: AnyText, index: int, value: Any, shared_memory: Any) -> None:
    lengths, buffers = shared_memory
    data = value.encode(errors="surrogatepass")
    if len(data) > _SHARED_BYTES:
        raise ValueError(
            f"An observation of {len(data):,} bytes does not fit in shared memory ({_SHARED_BYTES:,} bytes). "
            'Pass vector_kwargs={"shared_memory": False} to gym.make_vec.'
        )
    buffers[index].raw = data
    lengths[index] = len(data)
