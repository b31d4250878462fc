"""Makes the random draws of an episode follow from its seed, whichever generators its environment uses."""

import ctypes
import functools
import logging
import random
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

from infotree.envs import optional
from infotree.executors import waiting

logger = logging.getLogger(__name__)

T = TypeVar("T")
GLOBAL_GENERATORS = (vars(random)["_inst"], vars(np.random.mtrand)["_rand"])
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_ANY_STATE = ("MT19937", [1] * 624, 0)
_SLOW_STEP_SECONDS = 0.1  # a step that takes longer gets a warning
_global_lock = waiting.Lock()  # the global generators serve one environment at a time
_warned: set[str] = set()


class GlobalRandom:
    """A snapshot of the global generators of `random` and NumPy. It is immutable, so forks share it."""

    def __init__(self) -> None:
        self._python, self._generator = random.getstate(), get_bit_generator()
        if type(self._generator) is not np.random.MT19937 or not _layout_is_known():
            self._numpy: Any = np.random.get_state(legacy=False)
            self._words = b""
            return
        # Copy the raw memory: NumPy's get_state and set_state take longer than a step of most games.
        self._words = _words_of(self._generator)
        # If NumPy has a cached normal value, this returns it without changing the words.
        normal = np.random.standard_normal()
        self._numpy = (*_ANY_STATE, int(_words_of(self._generator) == self._words), normal)
        self._install_numpy()

    def install(self) -> None:
        random.setstate(self._python)
        self._install_numpy()

    def _install_numpy(self) -> None:
        if get_bit_generator() is not self._generator:
            set_bit_generator(self._generator)
        np.random.set_state(self._numpy)
        if self._words:
            ctypes.memmove(self._generator.ctypes.state_address, self._words, len(self._words))


def _words_of(generator: Any) -> bytes:
    return ctypes.string_at(generator.ctypes.state_address, 625 * 4)


@functools.cache
def _layout_is_known() -> bool:
    """Return whether a Mersenne Twister's memory is its 624 words followed by its position in them."""
    generator = np.random.MT19937(0)
    state = generator.state["state"]
    return _words_of(generator) == np.array([*state["key"], state["pos"]], np.uint32).tobytes()


class OwnRandom:
    """An environment's own state of the global generators, starting as they are now. `name` is for warnings."""

    def __init__(self, name: str) -> None:
        self._name = name
        with _global_lock:
            self._state = GlobalRandom()

    def run(self, call: Callable[[], T], seed: int | None = None) -> T:
        """Run `call` with this state in the global generators, then restore their previous state.

        With a seed, both generators are seeded first, so that a game that does not seed them is still reproducible.
        """
        with _global_lock:
            theirs, start = GlobalRandom(), time.perf_counter()
            try:
                if seed is None:
                    self._state.install()
                else:
                    random.seed(int(seed))
                    np.random.seed(int(seed) % 2**32)
                return call()
            finally:
                if _global_lock.is_mine:  # or else the call was given up, and another has the generators
                    self._state = GlobalRandom()
                    theirs.install()
                if seed is None and time.perf_counter() - start > _SLOW_STEP_SECONDS and self._name not in _warned:
                    _warned.add(self._name)
                    logger.warning(
                        "%s took a slow step, and its episodes step one at a time in case it uses the global random "
                        "generators. If it does not, set uses_global_random = False on it.",
                        self._name,
                    )


class _Unguarded:
    def run(self, call: Callable[[], T], seed: int | None = None) -> T:
        return call()


def guard_for(layers: list[Any]) -> OwnRandom | _Unguarded:
    """Return an `OwnRandom` if the environment uses the global generators, or else a guard that does nothing.

    The outermost layer that sets `uses_global_random` decides. If no layer sets it, it is taken to be True.
    """
    said = (optional.setting(layer, "uses_global_random") for layer in layers)
    return OwnRandom(type(layers[-1]).__name__) if next((s for s in said if s is not None), True) else _Unguarded()


@functools.cache
def is_generator(kind: type) -> bool:
    """Say whether `seed_generators` can seed objects of this class."""
    is_torch = (kind.__module__, kind.__name__) == ("torch._C", "Generator")
    return is_torch or issubclass(kind, (*_GENERATORS, np.random.BitGenerator, OwnRandom))


def seed_generators(generators: Sequence[Any], seed: int) -> None:
    """Seed each generator in place with its own stream, derived from the seed and its position in the list."""
    for place, generator in enumerate(generators):
        if any(generator is shared for shared in GLOBAL_GENERATORS):
            continue
        if isinstance(generator, random.Random):
            generator.seed(f"{seed}/{place}")
        elif isinstance(generator, np.random.RandomState) and type(_bits(generator)) is np.random.MT19937:
            generator.seed([seed % 2**32, place])
        elif isinstance(generator, np.random.Generator | np.random.RandomState | np.random.BitGenerator):
            _bits(generator).__init__([seed, place])  # unlike setting the state, this also reseeds `spawn`
        elif isinstance(generator, OwnRandom):
            generator.run(lambda: None, _derived(seed, place))
        else:
            generator.manual_seed(_derived(seed, place))


def held_generators(layers: list[Any]) -> list[Any]:
    """Return the generators of `random` and NumPy that are direct attributes of an environment or its wrappers."""
    held = (value for layer in layers for value in getattr(layer, "__dict__", {}).values())
    return [each for each in held if isinstance(each, _GENERATORS)]


def _bits(generator: Any) -> Any:
    return getattr(generator, "_bit_generator", generator)


def _derived(seed: int, place: int) -> int:
    return random.Random(f"{seed}/{place}").getrandbits(63)
