"""`MCPEnv`: episodes that combine an MCP server's tools, tasks from a table, and a grader."""

import dataclasses
import json
import os
import re
import threading
import unicodedata
from collections.abc import Awaitable, Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from infotree.envs.adapters.connections import check_sendable
from infotree.envs.adapters.mcp.session import MCPServerSpec, MCPSession
from infotree.envs.base import ToolEnv
from infotree.envs.graders.replies import final_answer
from infotree.envs.rewards import Grade
from infotree.envs.task_env import Task, unknown_name
from infotree.envs.tasks.columns import answer_text, make_tasks
from infotree.envs.tasks.files.cells import USUAL_NAMES, plain_name
from infotree.envs.tasks.tables import Table, read_tables
from infotree.envs.timeouts import checked_seconds
from infotree.errors import InfrastructureError, require

INSTRUCTION = "When you are done, reply without a tool call, and end with the line\nFINAL ANSWER: your answer"
_NUMBER = re.compile(r"[-+]?(?:0|[1-9]\d*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?")  # "007" is a code, not a number
_NO_ANSWER = object()


class MCPEnv(ToolEnv):
    """Tasks that a model solves with the tools of an MCP server.

    The model sees a tool's error as an observation, and a timeout too if the server still responds, although that call
    may yet take effect. A server that dies, hangs or returns an HTTP error is an infrastructure failure. A result's
    `structuredContent` follows its text, unless that has the same value. Audio and binary resources become a
    placeholder. A command's process group ends with its episode or the run, even after SIGKILL. Every live branch has a
    process, so set `rollout_batch_size` to fit your memory.

    Args:
        data: A hub id, a file, a folder, a `datasets.Dataset` or a list of dicts.
        server: A command as a list of words, or the URL of a streamable HTTP server.
        state: Where the server keeps what calls change. "process", the default for a command, starts it anew for each
            episode. "session" gives each episode a session at a URL. With "none", all episodes share one connection.
        grade: `grade(task, answer, env)`, in place of comparing the final answer with the task's.
        tools: The names of the tools that the model gets. `call` reaches the others too.
        folder: For a command: each process runs in its own copy of this folder.
        variables: For a command: its environment variables, beyond PATH, HOME and a few more.
        headers: For a URL: sent with every request.
        start_timeout: Seconds allowed for starting or connecting.
        instruction: What follows each prompt. By default, how to give the answer, unless you grade it yourself.
    """

    shared_attributes = ("_server", "_shared_session", "_grader")

    def __init__(
        self,
        data: Any = None,
        *,
        server: str | Sequence[str] | None = None,
        state: str | None = None,
        grade: Callable[[Task, str, "MCPEnv"], Grade | Awaitable[Grade]] | None = None,
        tools: Sequence[str] | None = None,
        folder: str | os.PathLike[str] | None = None,
        variables: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        start_timeout: float = 60,
        instruction: str | None = None,
        split: str | None = None,
        config: str | None = None,
        prompt_column: str | None = None,
        answer_column: str | None = None,
        id_column: str | None = None,
        **options: Any,
    ) -> None:
        require("mcp", "mcp")
        if not (grade is None or callable(grade)):
            raise TypeError(f"grade must be a function of the task, the answer and the environment, not {grade!r}.")
        if isinstance(tools, str):
            raise TypeError(f"tools must be a list of names, such as [{tools!r}].")
        self._server = _checked_server(server, state, folder, variables, headers, start_timeout)
        self._grader, self._split, self._config = grade, split, config
        self._has_own_grader = grade is not None or type(self).grade is not MCPEnv.grade
        self._instruction = ("" if self._has_own_grader else INSTRUCTION) if instruction is None else instruction
        self._columns = {"prompt": prompt_column, "answer": answer_column, "id": id_column}
        self._session: MCPSession | None = None
        self._shared_session: _SharedSession | None = None
        super().__init__(data, **options)
        first = MCPSession(self._server)
        try:
            offered = {each.name: each for each in first.list_tools()}
        finally:
            first.close()
        self._offer(offered, list(offered) if tools is None else tools)
        if state is None and isinstance(self._server.place, str):
            state = _state_at_url(self._server, [offered[name] for name in tools or offered])
        if state == "none":
            self._shared_session = _SharedSession(self._server, id(self))
        elif self.fork_by == "copy":  # keep a subclass's "root"
            self.fork_by = "replay"

    def load_tasks(self) -> Sequence[Task]:
        if self.data is None:
            raise ValueError("This environment needs data=: a hub id, a file, a folder, a Dataset or a list of dicts.")
        tables = read_tables(self.data, self._split, self._config, "train")
        if self._has_own_grader and not self._columns["answer"]:
            tables = [_with_answers(table) for table in tables]
        return make_tasks(tables, self._columns, self._make_task)

    def grade(self, task: Task, answer: str) -> Grade | Awaitable[Grade]:
        if self._grader is not None:
            return self._grader(task, answer, self)
        return _plain(final_answer(answer)) == _plain(task.answer)

    def call(self, name: str, /, **arguments: Any) -> str:
        """Call a tool of this episode's server, for `setup` or a grader. The model does not see it.

        Raises:
            InfrastructureError: The tool gave an error, which must not be mistaken for its output.
        """
        output, is_error = self._send(name, arguments)
        if is_error:
            raise InfrastructureError(f"{self._server} failed in the environment's own call of {name}: {output}")
        return output

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        try:
            return super().step(action)
        finally:
            if not self._running and self._session is not None:
                self._session.close()

    def close(self) -> None:
        super().close()
        if self._shared_session is not None and self._shared_session.owner == id(self):
            self._shared_session.close()

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        self._session = MCPSession(self._server) if self._shared_session is None else None
        return super()._open_episode(task)

    def _end_episode(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.close()
        super()._end_episode()

    def _send(self, name: str, arguments: dict[str, Any]) -> tuple[str, bool]:
        session = self._session if self._shared_session is None else self._shared_session.session()
        if session is None:
            raise RuntimeError("No episode is running. Call reset().")
        return session.call(name, arguments, self.tool_timeout)

    def _offer(self, offered: Mapping[str, Any], names: Sequence[str]) -> None:
        for name in names:
            if name not in offered:
                raise ValueError(unknown_name(f"{self._server} has no tool", name, offered))
            if name in self._tools:
                raise ValueError(f"Both the server and {type(self).__name__} have a tool {name!r}. Choose with tools=.")
        tools: dict[str, Any] = {**self._tools, **{name: _ServerTool(offered[name]) for name in names}}
        if not tools:
            raise ValueError(f"{self._server} offers no tools.")
        self._tools, self._schemas = tools, json.dumps([each.schema for each in tools.values()])

    def _make_task(self, task_id: str, prompt: str, answer: Any, cells: dict[str, Any]) -> Task:
        gold = None if answer is _NO_ANSWER else answer if self._has_own_grader else answer_text(answer)
        if not self._has_own_grader and "\n" in str(gold):
            raise ValueError("the answer has several lines, and a reply's is read from one. Pass grade=.")
        return Task(task_id, f"{prompt}\n\n{self._instruction}".strip(), gold, cells)


class _ServerTool:
    """An MCP server's tool, with the interface of `Tool`. The server validates the arguments against its schema."""

    cost = 1.0
    is_built_in = True  # the session keeps to `tool_timeout` itself

    def __init__(self, described: Any) -> None:
        self._name = described.name
        parameters = {"type": "object", "properties": {}, **described.input_schema}
        function = {"name": self._name, "description": described.description or "", "parameters": parameters}
        self.schema = {"type": "function", "function": function}

    def check(self, arguments: dict[str, Any]) -> dict[str, Any]:
        check_sendable(arguments)
        return arguments

    def run(self, env: MCPEnv, arguments: dict[str, Any]) -> str:
        try:
            output, is_error = env._send(self._name, arguments)
        except InfrastructureError:
            raise
        except Exception as error:  # tool errors come back as output, so this is not the model's fault
            raise InfrastructureError(f"{env._server} failed: {error}") from error
        return f"Error: {output}" if is_error and not output.startswith("Error") else output


class _SharedSession:
    """The session that all episodes share with a stateless server. If it fails, the next call opens another."""

    def __init__(self, server: MCPServerSpec, owner: int) -> None:
        self.owner = owner
        self._server, self._session, self._lock = server, MCPSession(server), threading.Lock()

    def session(self) -> MCPSession:
        with self._lock:
            if not self._session.is_usable:
                self._session = MCPSession(self._server)  # the old session closes when its last call ends
            return self._session

    def close(self) -> None:
        self._session.close()


def _checked_server(
    server: Any, state: Any, folder: Any, variables: Any, headers: Any, start_timeout: Any
) -> MCPServerSpec:
    is_url = isinstance(server, str) and server.startswith(("http://", "https://"))
    is_command = isinstance(server, list | tuple) and all(isinstance(word, str | os.PathLike) for word in server)
    if not (server and (is_url or is_command)):
        raise TypeError(f'server must be a URL, or a command such as ["python", "server.py"], not {server!r}.')
    kind, ways = ("a URL", ("session", "none")) if is_url else ("a command", ("process", "none"))
    if state is not None and state not in ways:
        raise ValueError(f"For {kind}, state must be {ways[0]!r} or {ways[1]!r}, not {state!r}.")
    for name, value in ({"folder": folder, "variables": variables} if is_url else {"headers": headers}).items():
        if value is not None:
            raise ValueError(f"{name} has no effect when the server is {kind}.")
    for name, value in {"variables": variables or {}, "headers": headers or {}}.items():
        if not (isinstance(value, Mapping) and all(isinstance(each, str) for each in (*value, *value.values()))):
            raise TypeError(f"{name} must be a dict of strings.")
    if folder is not None and not os.path.isdir(folder):
        raise FileNotFoundError(f"There is no folder {folder}.")
    start_timeout = checked_seconds("start_timeout", start_timeout)
    return MCPServerSpec(
        server if is_url else tuple(map(os.fspath, server)),
        dict(variables or {}),
        dict(headers or {}),
        None if folder is None else os.path.abspath(folder),
        start_timeout,
        needs_session=state == "session",
    )


def _state_at_url(server: MCPServerSpec, tools: Sequence[Any]) -> str:
    """Return the default `state` for a URL: "none" if all tools are read-only. Otherwise raise.

    A client cannot see whether sessions share their state, so that is never guessed.
    """
    if writers := [each.name for each in tools if not (each.annotations and each.annotations.read_only_hint)]:
        raise ValueError(
            f"{server} does not mark {', '.join(writers):.200} as read-only, and branches must not see each other's "
            'changes. Pass state="none" if no call changes what a later one returns, or state="session" if each '
            "session has its own state. If all sessions share it, pass the server's command in place of its URL."
        )
    return "none"


def _with_answers(table: Table) -> Table:
    """Add a placeholder answer column if the table has none, since a user's grader may need no gold answer."""
    names = {name.partition(".")[0] for name in USUAL_NAMES["answer"]}
    if any(plain_name(key) in names for key in {key for _, row in table.rows for key in row}):
        return table
    return dataclasses.replace(table, rows=[(place, {**row, "answer": _NO_ANSWER}) for place, row in table.rows])


def _plain(answer: str) -> str | Decimal:
    """Normalize an answer for comparison. Punctuation is kept: the question benchmarks drop it, so -1.5 equals 15."""
    text = " ".join(unicodedata.normalize("NFC", answer).casefold().split())
    text = text.removesuffix(".") or text
    return Decimal(text.replace(",", "")) if _NUMBER.fullmatch(text) else text
