"""`InfoTree/BrowseComp-v0`: facts that are hard to find on the web. The rows are decrypted in memory only."""

import base64
import contextlib
import hashlib
import http.client
import itertools
import re
import tempfile
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from infotree.envs.benchmarks.questions import JudgedEnv, cell_of, groups_of, key_of
from infotree.envs.host.cache import cache_folder
from infotree.envs.task_env import Task
from infotree.envs.tasks.columns import answer_text
from infotree.envs.tasks.sharing import watch
from infotree.envs.tasks.tables import Table, read_tables
from infotree.envs.web import BrowseTool, SearchTool

URL = "https://openaipublic.blob.core.windows.net/simple-evals/browse_comp_test_set.csv"


class BrowseCompEnv(SearchTool, BrowseTool, JudgedEnv):
    """The BrowseComp web research questions (Wei et al.). A judge model compares each answer with the correct one.

    Rows with a `canary` column are decrypted, and other rows are read as plain text.

    The last step's `info["confidence"]` is as in HLE, and `task.metadata["category"]` is the topic. The web cache
    stores queries and URLs only as hashes, and masks each response with a key derived from the request.
    """

    confidential = True
    _usual_options: ClassVar[Mapping[str, Any]] = {"max_tool_calls": 50}

    def _read(self) -> list[Table]:
        if self.data is not None:
            return super()._read()
        if self._split not in (None, "test") or self._config is not None:
            raise ValueError("BrowseComp has only a test split. Leave split= and config= out.")
        watch(lambda: cache_folder("browsecomp"))
        return read_tables(_download(), None, None, self._usual_split)

    def _make_task(self, task_id: str, question: str, answer: Any, cells: dict[str, Any]) -> Task:
        if key_of(cells, "canary"):
            canary = str(cell_of(cells, "canary"))
            question, gold = _decrypt(question, canary, "problem"), _decrypt(str(answer), canary, "answer")
        elif re.fullmatch(r"[A-Za-z0-9+/]{40,}=*", question):
            raise ValueError("the problem looks encrypted, but there is no 'canary' column with its key.")
        else:
            gold = answer_text(answer)
        topic = cell_of(cells, "problem_topic")
        metadata = groups_of(cells) | ({"category": topic} if topic else {})
        return _ConfidentialTask(task_id, self._prompt(question), gold, metadata)


class _ConfidentialTask(Task):
    """A task whose `repr` hides its text, to keep it out of logs and tracebacks."""

    def __repr__(self) -> str:
        return f"Task(id={self.id!r}, confidential)"


def _decrypt(text: str, canary: str, column: str) -> str:
    key = itertools.cycle(hashlib.sha256(canary.encode()).digest())
    with contextlib.suppress(ValueError):  # a decoding error would expose the decrypted bytes
        if plain := bytes(byte ^ next(key) for byte in base64.b64decode(text.strip(), validate=True)).decode().strip():
            return plain
    raise ValueError(f"the {column} cannot be decrypted with the row's canary. For plain text, remove that column.")


def _download() -> Path:
    """Download the encrypted file unless it is cached, and return its path. The write is atomic, so races are safe."""
    path = cache_folder("browsecomp") / "browse_comp_test_set.csv"
    if path.is_file():
        return path
    try:
        with urllib.request.urlopen(URL, timeout=60) as response:
            content = response.read()
        if b"canary" not in content.partition(b"\n")[0]:
            raise OSError("the reply is not the benchmark's file")
    except (OSError, http.client.HTTPException) as error:
        raise FileNotFoundError(f"BrowseComp could not be downloaded: {error}. Get {URL}, and pass data=.") from error
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, path.name).write_bytes(content)
        Path(scratch, path.name).replace(path)
    return path
