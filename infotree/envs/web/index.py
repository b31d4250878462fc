"""Offline search: a BM25 index, built once on disk and mapped into each process that uses it."""

import functools
import hashlib
import os
import pickle
import re
import shutil
import sqlite3
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from infotree.envs.host.cache import cache_folder, digest, locked
from infotree.envs.tasks.tables import split_path
from infotree.envs.web import converters
from infotree.envs.web.backend import Hit, SearchBackend
from infotree.envs.web.documents import files_of, read_documents
from infotree.errors import InfrastructureError, require

_VERSION = 1  # increase it when the same corpus would give a different index
_PASSAGE = 2000  # characters
_TITLE_WEIGHT = 2
_QUESTION_WORDS = re.compile(r"(?:^W|\bw)h(?:at|en|ere|ich|o|om|ose|y)\b|(?:^H|\bh)ow\b|(?:^D|\bd)(?:id|o|oes)\b")
_ACCENTS = re.compile("[\u0300-\u036f]")
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"  # Chinese and Japanese, where each character is taken as a word
_WORD = re.compile(rf"[{_UNSPACED}]|[^\W_{_UNSPACED}]+")


class Corpus(SearchBackend):
    """An offline search back end that ranks your own documents with BM25. The index is built on first use.

    Args:
        source: The documents: a file, a folder, a list or a mapping.
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, str | os.PathLike):
            if source == "" or not split_path(source)[0].exists():
                raise FileNotFoundError(f"corpus= names no file or folder: {str(source)!r}.")
            source = Path(source).expanduser().resolve()
        elif isinstance(source, bytes) or not (hasattr(source, "__len__") and hasattr(source, "__getitem__")):
            raise TypeError(f"corpus= takes a file, a folder, a list or a mapping, not {type(source).__name__}.")
        self._source = source
        self._folder: Path | None = None

    def check(self) -> None:
        _load(self._built())

    def search(self, query: str, count: int) -> list[Hit]:
        folder = self._built()
        model = _load(folder)
        # Drop question words, which are rare in documents and so weigh highly in BM25. "Doctor Who" keeps its "Who".
        if not (words := model.get_tokens_ids(_words(_QUESTION_WORDS.sub(" ", query)) or _words(query))):
            return []
        scores = model.get_scores_from_ids(words)
        matches = np.flatnonzero(scores > 0)
        hits: dict[int, Hit] = {}
        with closing(_open(folder)) as store:
            for passage in matches[np.argsort(-scores[matches], kind="stable")]:
                document, title, url, text = store.execute(
                    "SELECT document, title, url, text FROM passages WHERE id = ?", (int(passage),)
                ).fetchone()
                hits.setdefault(document, Hit(title, url, text.strip()))
                if len(hits) >= count:
                    break
        return list(hits.values())

    def page(self, url: str) -> str | None:
        """Return the whole text of the documents that have this URL, or None if there are none."""
        with closing(_open(self._built())) as store:
            select = "SELECT document, title, text FROM passages WHERE url = ? ORDER BY id"
            rows = store.execute(select, (_storable(url),)).fetchall()
        parts, last = [], None
        for document, title, text in rows:
            parts.append(text if document == last else f"\n\n# {title}\n\n{text}" if title else f"\n\n{text}")
            last = document
        return "".join(parts).strip() if rows else None

    def _built(self) -> Path:
        if self._folder is None or not self._folder.is_dir():
            require("web", "bm25s", "Stemmer")
            folder = cache_folder("indexes") / digest([_VERSION, converters.VERSION, _fingerprint(self._source)])
            with locked(folder):
                if not folder.is_dir():
                    draft = folder.with_suffix(".draft")
                    shutil.rmtree(draft, ignore_errors=True)  # left by a build that was killed
                    draft.mkdir()
                    try:
                        _build(self._source, draft)
                        draft.rename(folder)
                    except ValueError as error:
                        raise InfrastructureError(f"The corpus cannot be read: {error}") from error
                    finally:
                        shutil.rmtree(draft, ignore_errors=True)
            self._folder = folder
        return self._folder


def _fingerprint(source: Any) -> Any:
    if isinstance(source, Path):
        files = [(str(file), file.stat()) for file in files_of(split_path(source)[0])]
        return str(source), [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in files]
    if isinstance(known := getattr(source, "_fingerprint", None), str):  # a datasets.Dataset
        return known
    hasher = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=hasher.update))
    pickler.fast = True  # no memo, so that equal corpora give equal bytes
    pickler.dump(dict(source) if isinstance(source, Mapping) else list(source))
    return hasher.hexdigest()


def _build(source: Any, folder: Path) -> None:
    import bm25s

    vocabulary: dict[str, int] = {}
    passages: list[list[int]] = []
    with closing(sqlite3.connect(folder / "passages.sqlite")) as store, store:
        store.execute("CREATE TABLE passages (id INTEGER PRIMARY KEY, document, title, url, text)")
        for number, document in enumerate(read_documents(source), 1):
            title, text, url = map(_storable, document)
            title_words = _words(title) * _TITLE_WEIGHT
            for passage in _passages(text):
                row = (len(passages), number, title, url or f"corpus://{number}", passage)
                store.execute("INSERT INTO passages VALUES (?, ?, ?, ?, ?)", row)
                passages.append([vocabulary.setdefault(w, len(vocabulary)) for w in title_words + _words(passage)])
        store.execute("CREATE INDEX by_url ON passages (url)")
    if not vocabulary:
        raise ValueError("it has no text.")
    model = bm25s.BM25()
    model.index(bm25s.tokenization.Tokenized(ids=passages, vocab=vocabulary), show_progress=False)
    model.save(folder, show_progress=False)


@functools.lru_cache(maxsize=16)
def _load(folder: Path) -> Any:
    import bm25s

    return bm25s.BM25.load(folder, mmap=True, show_progress=False)


def _open(folder: Path) -> sqlite3.Connection:
    """Open a connection for one call, since a cached connection could not cross threads or forks."""
    return sqlite3.connect(f"{(folder / 'passages.sqlite').absolute().as_uri()}?immutable=1", uri=True)


def _passages(text: str) -> Iterator[str]:
    """Split a text into consecutive passages, so that a result shows the part of a long document that matched."""
    start = 0
    while len(text) - start > _PASSAGE:
        breaks = (text.rfind(mark, start + _PASSAGE // 2, start + _PASSAGE) + 1 for mark in ("\n", ". ", " "))
        end = next(filter(None, breaks), start + _PASSAGE)
        yield text[start:end]
        start = end
    yield text[start:]


def _words(text: str) -> list[str]:
    words = _WORD.findall(_ACCENTS.sub("", unicodedata.normalize("NFKD", text)).casefold())
    return [stem for stem in map(_stem, words) if stem]


@functools.lru_cache(maxsize=1 << 17)
def _stem(word: str) -> str:
    """Return a word's stem, or "" for a stop word."""
    import Stemmer
    from bm25s.stopwords import STOPWORDS_EN

    # A shared stemmer would not be thread-safe.
    return "" if word in STOPWORDS_EN else Stemmer.Stemmer("english", 0).stemWord(word)


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode()  # SQLite refuses lone surrogates
