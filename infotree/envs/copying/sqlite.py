"""Copying SQLite connections. Writable databases are copied into memory, so no branch changes another's file."""

import functools
import gc
import itertools
import os
import sqlite3
import types
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from infotree.envs.awaiting import resolved
from infotree.errors import ForkError

# Settings that belong to a connection, and are not stored in its database.
_PRAGMAS = "foreign_keys recursive_triggers ignore_check_constraints reverse_unordered_selects legacy_alter_table"
_PRAGMAS += " automatic_index trusted_schema query_only"
_STAMP = "2000-01-01 00:00:00"


class Transaction:
    """A transaction that was open in the source. The copy has its changes, but not the state to roll back to."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._ended_by = connection, ""
        connection.execute("BEGIN")
        connection.set_trace_callback(self._see)

    def check(self) -> None:
        try:
            is_undone = self._ended_by == "ROLLBACK" or not (self._ended_by or self._connection.in_transaction)
        except sqlite3.ProgrammingError:  # the connection is closed
            return
        if is_undone:
            raise ForkError(
                "A fork rolled back a SQLite transaction that was open when it was copied, and so differs from its "
                'source. Commit at the end of setup and of each tool, or set fork_by = "replay".'
            )

    def _see(self, statement: str) -> None:
        words = statement.upper().replace(";", " ").split()
        if not self._ended_by and words[:1] in (["COMMIT"], ["END"], ["ROLLBACK"]) and "TO" not in words:
            self._ended_by = words[0]


def describe(connection: sqlite3.Connection, files: dict[str, bool]) -> dict[str, Any]:
    """Return all that `reopen` needs to copy a connection, or raise a `TypeError` that says what a copy would lack.

    `files` maps the database files of the environment's other connections to whether each is writable. This
    connection's files are added to it.
    """

    async def on_the_loop() -> dict[str, Any]:
        return _describe(connection, files)

    try:
        return _describe(connection, files)
    except sqlite3.ProgrammingError as error:
        if "thread" not in str(error):
            raise
    return resolved(on_the_loop())  # an async `setup` opened the connection on the event loop's thread


def reopen(kind: type[sqlite3.Connection], state: dict[str, Any], opened: list[Transaction]) -> sqlite3.Connection:
    connection = kind.__new__(kind)
    main = _address(state["databases"]["main"])
    sqlite3.Connection.__init__(connection, main, check_same_thread=False, uri=True, **state["options"])
    for name, image in state["databases"].items():
        if name != "main":
            connection.execute("ATTACH ? AS ?", (_address(image), name))
        if not image or isinstance(image, Path):
            continue
        # Turn off the write-ahead log, which an in-memory database cannot have.
        image = image[:18] + b"\x01\x01" + image[20:]
        # Load through a second connection, so that copies of this copy get its uncommitted changes: see `_image`.
        if name == "main":
            with closing(sqlite3.connect(":memory:")) as loaded:
                loaded.deserialize(image)
                loaded.backup(connection)
        else:
            connection.deserialize(image, name=name)
    if rowid := state["last_rowid"]:
        connection.executescript(
            f"CREATE TEMP TABLE t (x); INSERT INTO temp.t (rowid) VALUES ({rowid}); DROP TABLE temp.t"
        )
    for name, value in state["pragmas"].items():
        connection.execute(f"PRAGMA {name} = {value}")
    if state["in_transaction"]:
        opened.append(Transaction(connection))
    connection.row_factory, connection.text_factory = state["factories"]
    return connection


def _address(image: bytes | Path) -> str:
    return f"{image.as_uri()}?mode=ro" if isinstance(image, Path) else "file::memory:?mode=memory"


def _describe(connection: sqlite3.Connection, files: dict[str, bool]) -> dict[str, Any]:
    if _has_callbacks(connection):
        raise TypeError("its SQLite authorizer, progress handler or trace callback would be missing")
    factories = connection.row_factory, connection.text_factory
    with closing(sqlite3.Cursor(connection)) as cursor:

        def ask(query: str) -> list[Any]:
            return cursor.execute(query).fetchall()

        connection.text_factory = str
        try:
            if added := _extensions(ask) - _built_in():
                raise TypeError(f"its SQLite function or collation {min(added)!r} would be missing")
            if ask("SELECT 1 FROM sqlite_temp_master"):
                raise TypeError("its temporary SQLite tables would be missing")
            names = [name for _, name, _ in ask("PRAGMA database_list") if name != "temp"]
            cursor.execute('SELECT 1 AS "x [type]"')
            detects = sqlite3.PARSE_COLNAMES * (cursor.description[0][0] == "x") | _detects_declared_types(ask)
            return {
                "databases": {name: _image(connection, name, ask, files) for name in names},
                "options": {"isolation_level": connection.isolation_level, "detect_types": detects}
                | ({"autocommit": True} if getattr(connection, "autocommit", None) is True else {}),
                "pragmas": {name: ask(f"PRAGMA {name}")[0][0] for name in _PRAGMAS.split()},
                "last_rowid": ask("SELECT last_insert_rowid()")[0][0],
                "in_transaction": connection.in_transaction,
                "factories": factories,
            }
        finally:
            connection.text_factory = factories[1]


def _has_callbacks(connection: sqlite3.Connection) -> bool:
    """Return whether the connection has an authorizer, a progress handler or a trace callback of the user's.

    These have no getter, but `gc.get_referents` lists each callback, followed by the module that would call it.
    """
    return any(
        isinstance(after, types.ModuleType) and not isinstance(getattr(callback, "__self__", None), Transaction)
        for callback, after in itertools.pairwise(gc.get_referents(connection))
        if callable(callback)
    )


def _is_read_only(name: str, ask: Callable[[str], list[Any]]) -> bool:
    """Return whether a database is read-only. There is no getter, so this tries a write that changes no data."""
    [(patience,)], [(query_only,)] = ask("PRAGMA busy_timeout"), ask("PRAGMA query_only")
    try:
        ask("PRAGMA busy_timeout = 0")
        ask("PRAGMA query_only = 0")
        ask(f"PRAGMA {_quoted(name)}.incremental_vacuum(1)")
    except sqlite3.OperationalError as error:
        return error.sqlite_errorname.startswith("SQLITE_READONLY")
    finally:
        ask(f"PRAGMA busy_timeout = {patience}")
        ask(f"PRAGMA query_only = {query_only}")
    return False


def _image(
    connection: sqlite3.Connection, name: str, ask: Callable[[str], list[Any]], files: dict[str, bool]
) -> bytes | Path:
    """Return a database's bytes, or its path if it is open read-only."""
    file = next(file for _, each, file in ask("PRAGMA database_list") if each == name)
    if os.path.isfile(file):
        is_written = not _is_read_only(name, ask)
        if file in files and (is_written or files[file]):
            raise TypeError(f"two SQLite connections to {file} would no longer see each other's changes")
        files[file] = is_written
        if not is_written:
            return Path(file)
    # A deserialized database serializes without its uncommitted changes.
    if connection.in_transaction and file and not os.path.isfile(file):
        raise ForkError(f"The open changes of the SQLite database {name!r} cannot be copied. Commit them first.")
    return connection.serialize(name=name) if ask(f"PRAGMA {_quoted(name)}.page_count")[0][0] else b""


def _detects_declared_types(ask: Callable[[str], list[Any]]) -> int:
    """Return `PARSE_DECLTYPES` if the connection uses it, or else 0.

    There is no getter, so this selects a value through a column whose type has a converter.
    """
    columns = ask(
        "SELECT t.name, c.name, c.type FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type='table'"
    )
    for table, column, declared in columns:
        if declared.upper().replace("(", " ").partition(" ")[0] in sqlite3.converters:
            try:
                rows = ask(f"SELECT {_quoted(column)} FROM {_quoted(table)} WHERE 0 UNION ALL SELECT '{_STAMP}'")
            except Exception:  # only a converter can fail on this query
                return sqlite3.PARSE_DECLTYPES
            return 0 if rows == [(_STAMP,)] else sqlite3.PARSE_DECLTYPES
    return 0


def _extensions(ask: Callable[[str], list[Any]]) -> set[str]:
    functions = ask("SELECT name FROM pragma_function_list WHERE NOT builtin")
    return {name for (name,) in functions} | {name for _, name in ask("PRAGMA collation_list")}


@functools.cache
def _built_in() -> set[str]:
    with closing(sqlite3.connect(":memory:")) as plain:
        return _extensions(lambda query: plain.execute(query).fetchall())


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
