"""Lets `multiprocessing` work under Landlock, which keeps it out of /dev/shm: the trainer has files there.

Every Python process in such a sandbox imports this file at startup, as a standalone module. Slow imports are lazy.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

_SIZE = 64  # at least that of a sem_t


class _Finder:
    @staticmethod
    def find_spec(name: str, path: list[str] | None = None, target: object = None) -> ModuleSpec | None:
        if name == "multiprocessing.synchronize":
            _replace_semaphores()
        elif name == "multiprocessing.heap" and (spec := PathFinder.find_spec(name, path)) and spec.loader:
            load = spec.loader.exec_module

            def load_and_redirect(module: object) -> None:
                load(module)  # type: ignore[arg-type]
                vars(module)["Arena"]._dir_candidates = []  # so that it uses the temporary folder

            vars(spec.loader)["exec_module"] = load_and_redirect
            return spec
        return None


def _path(name: str) -> str:
    return f"{os.environ['TMPDIR']}/semaphore.{name.lstrip('/')}"


def _replace_semaphores() -> None:
    import _multiprocessing
    import ctypes
    import mmap

    class SemLock(_multiprocessing.SemLock):
        """A `multiprocessing` semaphore that lives in a mapped file in the sandbox's temporary folder."""

        name = None
        _memory: mmap.mmap

        def __new__(cls, kind: int, value: int, maxvalue: int, name: str, unlink: bool) -> "SemLock":
            with open(_path(name), "xb") as file:
                file.write(bytes(_SIZE))
            made = cls._rebuild(0, kind, maxvalue, name)
            if unlink:
                os.unlink(_path(name))
                made.name = None
            if ctypes.CDLL(None).sem_init(ctypes.c_void_p(made.handle), 1, value):
                raise ValueError(f"a semaphore cannot start at {value}")
            return made

        @classmethod
        def _rebuild(cls, handle: int, kind: int, maxvalue: int, name: str) -> "SemLock":
            with open(_path(name), "r+b") as file:
                memory = mmap.mmap(file.fileno(), _SIZE)
            address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
            made: SemLock = super()._rebuild(address, kind, maxvalue, None)
            made._memory, made.name = memory, name
            return made

    vars(_multiprocessing).update(SemLock=SemLock, sem_unlink=lambda name: os.unlink(_path(name)))


def install() -> None:
    finders: list[object] = sys.meta_path  # type: ignore[assignment]
    if _Finder not in finders:  # a virtual environment reads its .pth files twice
        finders.insert(0, _Finder)
