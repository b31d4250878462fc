"""Digests of files that depend only on their contents, and that read a bounded part of large ones."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

PREFIX = "sha256:"
_WHOLE = 64 << 20  # files that add up to no more bytes than this are read whole
_PROBES, _PROBE = 4096, 4096  # the number of reads from larger ones, and the bytes in each


def digest(parts: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return PREFIX + total.hexdigest()[:16]


def digest_files(paths: Sequence[Path]) -> str:
    """Return a digest of the files' sizes and contents, in this order. Their names and dates do not count."""
    sizes = [path.stat().st_size for path in paths]
    if sum(sizes) <= _WHOLE:
        return digest([repr(sizes).encode(), *map(Path.read_bytes, paths)])
    counts = [1 + _PROBES * size // sum(sizes) for size in sizes]
    with ThreadPoolExecutor(16) as pool:  # on a network drive, the time goes in waiting
        return digest([repr(sizes).encode(), *pool.map(_probe, paths, sizes, counts)])


def _probe(path: Path, size: int, count: int) -> bytes:
    """Read `count` pieces of a file: one from each tensor if it has any, as training may change only a few of them."""
    with path.open("rb", buffering=0) as file:
        places = _tensor_middles(file.fileno(), size)[:count] if path.suffix == ".safetensors" else []
        spare = count - len(places)
        places += [size * number // spare for number in range(spare)]
        return b"".join(os.pread(file.fileno(), _PROBE, place) for place in sorted(places))


def _tensor_middles(file: int, size: int) -> list[int]:
    """Return where to read each tensor of a safetensors file, in an order that favours no kind of layer."""
    start = 8 + int.from_bytes(os.pread(file, 8, 0), "little")
    with suppress(ValueError, KeyError, TypeError, AttributeError):  # the model's loader reports a broken file
        header = json.loads(os.pread(file, start - 8, 8) if start <= min(size, _WHOLE) else b"")
        names = sorted(header.keys() - {"__metadata__"}, key=lambda name: (zlib.crc32(name.encode()), name))
        spans = (header[name]["data_offsets"] for name in names)
        return [start + max(first, (first + end - _PROBE) // 2) for first, end in spans]
    return []
