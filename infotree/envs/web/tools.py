"""The web tools. Mix them in ahead of the base class: `class MyEnv(SearchTool, BrowseTool, ToolEnv)`."""

import hashlib
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import Any

from infotree.envs import pictures
from infotree.envs.base import ToolEnv
from infotree.envs.host.cache import cached
from infotree.envs.schema import tool
from infotree.envs.timeouts import checked_seconds
from infotree.envs.tools import SandboxTool
from infotree.envs.web import browser, converters
from infotree.envs.web.addresses import parse_hosts, parse_target
from infotree.envs.web.backend import SearchBackend
from infotree.envs.web.errors import UnreadableError, as_infrastructure_error
from infotree.envs.web.index import Corpus
from infotree.envs.web.services import SERVICES

MAX_QUERY = 2000  # characters
_MAX_HIT = 2000


class SearchTool(ToolEnv):
    """Gives the model the tool `search(query)`, which searches the web or your own documents.

    A corpus may be a mapping from titles to texts, a list of texts or rows, a table, any file that `read_file` reads,
    or a folder of such files. A row needs `text`, `contents`, `content`, `paragraph_text`, `passage`, `body` or
    `sentences`, and may have `title` and `url`. The index has English stemming, and is saved until the corpus changes.
    A result shows its document's best passage, of up to 2,000 characters, and `browse` opens the whole.

    To tell an outage from a bad query, the tool sends a query that is known to have results when a service rejects one,
    or when `ddgs` or SearXNG finds nothing. A `SearchBackend` of your own is not cached.

    Args:
        corpus: Documents to search offline: a file, a folder, a list or a mapping.
        search: "ddgs" (the default without a corpus), "searxng", "serper", or a `SearchBackend`.
        search_results: How many results a call gives.
    """

    shared_attributes = ("search_backend",)

    def __init__(
        self,
        *args: Any,
        corpus: Any = None,
        search: str | SearchBackend | None = None,
        search_results: int = 5,
        **options: Any,
    ) -> None:
        self.search_backend = _backend(corpus, search)
        self.search_results = _positive("search_results", search_results)
        super().__init__(*args, **options)

    def check_ready(self) -> None:
        super().check_ready()
        self.search_backend.check()

    @tool(cost=2)
    def search(self, query: str) -> str:
        """Search for pages. Each result has a title, a URL and an excerpt.

        Args:
            query: What to look for.
        """
        query = " ".join(query.split())
        if not 0 < len(query) <= MAX_QUERY:
            return f"Error: a query has 1 to {MAX_QUERY} characters."
        with as_infrastructure_error("The search"):
            try:
                hits = self.search_backend.search(query, self.search_results)[: self.search_results]
            except UnreadableError as error:
                return f"Error: {error}."
            results = [f"{n}. {hit.title:.300}\n{hit.url}\n{hit.text[:_MAX_HIT]}" for n, hit in enumerate(hits, 1)]
        return "\n\n".join(results) or "No results."


class _PagedTool(ToolEnv):
    """The base of tools that give long texts in pages of up to `page_size` characters."""

    def __init__(self, *args: Any, page_size: int = 6000, **options: Any) -> None:
        self.page_size = _positive("page_size", page_size)
        super().__init__(*args, **options)


class BrowseTool(_PagedTool):
    """Gives the model the tool `browse(url, page)`, which returns the text of a web page.

    It opens only `http` and `https`, connects to the exact address that it checked, and reads documents as `read_file`
    does. A page may have 20 MB after decompression, and 10 redirects. A request is tried three times after a failed
    connection or the status 408, 429, 500, 502, 503 or 504, unless `Retry-After` asks for over 60 s. When a public site
    does not respond, it tries example.com, Wikipedia and Bing to see whether the network works.

    Args:
        allow_hosts: Hosts that may be reached though they are private or local, each with or without a port.
        browse_web: Whether the public web may be reached. By default it may, unless `search` has a corpus.
        browse_timeout: Seconds allowed for one request.
    """

    def __init__(
        self,
        *args: Any,
        allow_hosts: str | Iterable[str] | None = None,
        browse_web: bool | None = None,
        browse_timeout: float = 20,
        **options: Any,
    ) -> None:
        if browse_web is not None and not isinstance(browse_web, bool):
            raise ValueError(f"browse_web must be True or False, not {browse_web!r}.")
        self._allowed_hosts = parse_hosts(allow_hosts or ())
        self._browse_web, self.browse_timeout = browse_web, checked_seconds("browse_timeout", browse_timeout)
        super().__init__(*args, **options)

    def check_ready(self) -> None:
        super().check_ready()
        if self._reaches_web or self._allowed_hosts:
            converters.check()

    @tool(cost=3)
    def browse(self, url: str, page: int = 1) -> str:
        """Open a web page, a PDF or a search result, and return its text with its links.

        Args:
            url: The full URL.
            page: Which part of a long text to show.
        """
        try:
            with as_infrastructure_error("Browsing"):
                text = self._text_at(url.strip().strip("<>"))  # Markdown puts some links in angle brackets
                return _page(text, page, self.page_size)
        except UnreadableError as error:
            return f"Error: cannot open {url:.200}: {error}."

    @property
    def _browsed_corpus(self) -> Corpus | None:
        backend = getattr(self, "search_backend", None)
        return backend if isinstance(backend, Corpus) else None

    @property
    def _reaches_web(self) -> bool:
        return self._browsed_corpus is None if self._browse_web is None else self._browse_web

    def _text_at(self, url: str) -> str:
        stored = self._browsed_corpus.page(url) if self._browsed_corpus else None
        try:
            target = parse_target(url)
        except UnreadableError:
            if stored is not None:
                return stored
            if url.startswith("corpus:"):
                raise UnreadableError("there is no such document") from None
            raise
        if stored is not None and not target.is_among(self._allowed_hosts):
            return stored
        return browser.read_page(target, self._allowed_hosts, self._reaches_web, self.browse_timeout)


class ReadFileTool(_PagedTool, SandboxTool):
    """Gives the model the tool `read_file(path, page)`, which reads a file in the episode's sandbox.

    Text is shown as written, with a first line that says so if its encoding was guessed. A workbook shows its stored
    values, with xlsx's fill colours and uncalculated formulas. A PDF shows each page's text, without OCR. Audio, video
    and other binary data give an error.

    A file may have 50 MB, or 100 MB unpacked, and a zip file 2,000 files in 3 levels. It is parsed on the host, in a
    child process without network or keys, within 30 s of CPU time, 1 GB and 10 million characters. That process is no
    sandbox.
    """

    def check_ready(self) -> None:
        super().check_ready()
        converters.check()

    @tool(cost=1)
    def read_file(self, path: str, page: int = 1) -> str:
        """Read a file as text: xlsx, csv, docx, pptx, pdf, zip, json or any text file. A picture is shown.

        Args:
            path: The file's path, from the working folder.
            page: Which part of a long text to show.
        """
        try:
            with as_infrastructure_error("Reading a file"):
                data, suffix = self._bytes_at(path), PurePosixPath(path).suffix
                if suffix.lower() in pictures.SUFFIXES:
                    return _picture(data)
                return _page(_text_of(data, suffix), page, self.page_size)
        except UnreadableError as error:
            return f"Error: cannot read {path:.200}: {error}."

    def _bytes_at(self, path: str) -> bytes:
        sandbox = self.sandbox
        try:
            return sandbox.read_file(path)
        except (OSError, ValueError) as error:
            raise UnreadableError(str(getattr(error, "strerror", None) or error).rstrip(".")) from None


def _backend(corpus: Any, search: str | SearchBackend | None) -> SearchBackend:
    if corpus is not None:
        if search not in (None, "bm25"):
            raise ValueError("Give either corpus= or search=, not both.")
        return corpus if isinstance(corpus, Corpus) else Corpus(corpus)
    if isinstance(search, SearchBackend):
        return search
    if search is None or (isinstance(search, str) and search in SERVICES):
        return SERVICES[search or "ddgs"]()
    raise ValueError(f"search= takes {', '.join(SERVICES)} or a SearchBackend, not {search!r}. For BM25, give corpus=.")


def _picture(data: bytes) -> str:
    try:
        return pictures.Illustrated(pictures.checked(data))
    except ValueError as error:
        raise UnreadableError(str(error)) from None


def _text_of(data: bytes, suffix: str) -> str:
    def load() -> dict[str, Any]:
        try:
            return {"text": converters.convert(data, f"file{suffix}")}
        except UnreadableError as error:
            return {"error": str(error)}

    entry = cached("files", [converters.VERSION, hashlib.sha256(data).hexdigest(), suffix], load)
    if "error" in entry:
        raise UnreadableError(entry["error"])
    return entry["text"]


def _page(text: str, number: int, size: int) -> str:
    starts = [0]
    while len(text) - (start := starts[-1]) > size:
        breaks = (text.rfind(mark, start + size // 2, start + size) + 1 for mark in "\n ")
        starts.append(next(filter(None, breaks), start + size))
    total = len(starts)
    if not 1 <= number <= total:
        raise UnreadableError(f"there is no page {number}; the last is {total}")
    if total == 1:
        return text if text.strip() else "(no text)"
    more = f" Call again with page={number + 1} for more." if number < total else ""
    return f"[Page {number} of {total}.{more}]\n{text[starts[number - 1] : [*starts, None][number]]}"


def _positive(name: str, value: int) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return value
