"""Ready-made tools, and helpers for tasks on files.

Mix a tool in ahead of the base class: `class MyEnv(PythonTool, ToolEnv)`.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from fnmatch import fnmatchcase
from typing import Any

from infotree.envs import pictures
from infotree.envs.base import ToolEnv, start_sandbox
from infotree.envs.folders.files import Files, list_files, read_files, read_folder, write_files
from infotree.envs.schema import tool
from infotree.errors import InfrastructureError, SandboxError
from infotree.executors.base import Language, Result, Sandbox


class SandboxTool(ToolEnv):
    """The base of tools that run in the sandbox."""

    def check_ready(self) -> None:
        super().check_ready()
        if self.needs_machine:
            self.executor.start_machine().close()
        else:
            self.executor.check()


class PythonTool(SandboxTool):
    """Gives the model the tool `python(code)`, which runs in the episode's sandbox."""

    @tool
    def python(self, code: str) -> str:
        """Run Python code and return its output. Variables persist between calls. NumPy and SymPy can be imported.

        Args:
            code: The code to run.
        """
        result = run_code(self, "python", code)
        figures = [_figure(self, path) for path in result.figures]
        return pictures.Illustrated(_text(self, result) if result.output or not figures else "", *figures)


class BashTool(SandboxTool):
    """Gives the model the tool `bash(command)`, which runs in the episode's sandbox."""

    @tool
    def bash(self, command: str) -> str:
        """Run a shell command and return its output. The directory, variables and files persist between calls.

        Args:
            command: The command to run.
        """
        return _text(self, run_code(self, "bash", command))


class EditTool(SandboxTool):
    """Gives the model the tool `edit(path, old, new)`, which changes a file in the episode's sandbox.

    `old` must occur exactly once. With an empty `old`, it creates the file. CRLF line ends are kept.
    """

    @tool
    def edit(self, path: str, old: str, new: str) -> str:
        """Replace one piece of text in a file, or create a file.

        Args:
            path: The file. A relative path starts at the folder in which you began.
            old: The exact text to replace, which must occur once. Leave it empty to create the file.
            new: The text to put in its place.
        """
        return edit_file(self.sandbox, ".", path, old, new)


def edit_file(sandbox: Sandbox, root: str, path: str, old: str, new: str) -> str:
    """Do the work of the `edit` tool, with relative paths starting at `root`. Return the message for the model."""
    full, before, after = path if path.startswith("/") else f"{root}/{path}", old.encode(), new.encode()
    try:
        try:
            data = sandbox.read_file(full)
        except FileNotFoundError:
            if old:
                raise
            data = b""
        if data and not old:
            return f"Error: {path} exists, so old must be the text to replace."
        if data.count(b"\r\n") == data.count(b"\n") > 0:  # a model writes plain line ends, whatever the file has
            before, after = (text.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n") for text in (before, after))
        if (start := data.find(before)) < 0:
            return f"Error: old does not occur in {path}. It must match exactly, with its indentation."
        if data.find(before, start + 1) >= 0:
            return f"Error: old occurs more than once in {path}. Add some of the lines around it."
        sandbox.write_file(full, data[:start] + after + data[start + len(before) :])
    except OSError as error:
        return f"Error: {path}: {error.strerror or error}."
    line = data.count(b"\n", 0, start) + 1
    return f"Edited {path} at line {line}." if old else f"Created {path}."


def copy_folder(sandbox: Sandbox, folder: str | os.PathLike[str], target: str = ".") -> None:
    """Copy the contents of a folder on this machine into the sandbox, without `.git` and `__pycache__`.

    Links stay links, and programs stay executable. A relative `target` starts at the sandbox's working folder.
    """
    _write(sandbox, target, read_folder(folder))


def clean_sandbox(env: ToolEnv, folder: str | os.PathLike[str] | None = None, *, keep: Sequence[str] = ()) -> Sandbox:
    """Close the episode's sandbox, and return a new one in which `grade` can run tests. Use it in a `with` block.

    The new sandbox has nothing of the model's shell, interpreter or processes.

    No file is carried over if there are more than 5,000 of them, or 64 MiB.

    Args:
        folder: A folder on this machine to copy into the working folder.
        keep: The model's files to carry over, as paths or `fnmatch` patterns from the working folder. A folder stands
            for all files below it. Any such file that the model removed, or made a link, is missing.
    """
    if isinstance(keep, str):
        raise TypeError(f"keep must be a list of paths or patterns, such as [{keep!r}].")
    if outside := [pattern for pattern in keep if os.path.isabs(pattern) or ".." in pattern.split("/")]:
        raise ValueError(f"keep takes paths inside the working folder, not {outside[0]!r}.")
    patterns = [form for pattern in map(os.path.normpath, keep) for form in (pattern, f"{pattern}/*")]

    def is_kept(path: str) -> bool:
        return "." in patterns or any(fnmatchcase(path, pattern) for pattern in patterns)

    original = {} if folder is None else read_folder(folder)
    kept: Files = {}
    with suppress(OSError):  # the model broke its files, and that is for the tests to judge
        found = list_files(env.sandbox, ".") if keep else {}
        kept = read_files(env.sandbox, ".", {p: e for p, e in found.items() if is_kept(p) and e.kind != "link"})
    ToolEnv._end_episode(env)  # first, since an executor may allow only a few sandboxes at once
    with ExitStack() as undo:
        sandbox = undo.enter_context(start_sandbox(env))
        _write(sandbox, ".", {path: file for path, file in original.items() if not is_kept(path)})
        with suppress(OSError):  # as when they fill the disk
            write_files(sandbox, ".", kept)
        undo.pop_all()
    return sandbox


def run_code(env: ToolEnv, language: Language, code: str) -> Result:
    """Run a tool's code in the sandbox. Any exception from here ends the episode without a reward."""
    try:
        return env.sandbox.run(language, code, env.tool_timeout)
    except InfrastructureError:
        raise
    except Exception as error:  # errors in the code come back as results, so this is not the model's fault
        raise SandboxError(f"The sandbox failed: {error!r}") from error


def ending_note(env: ToolEnv, result: Result) -> str:
    """Return the message for the model about a call that timed out or crashed, or "" for any other call."""
    return {
        "timeout": f"Error: timed out after {env.tool_timeout:g} s. The state from earlier calls is kept.",
        "crash": "Error: the process crashed. The state from earlier calls is kept.",
    }.get(result.status, "")


def _write(sandbox: Sandbox, root: str, files: Files) -> None:
    try:
        write_files(sandbox, root, files)
    except OSError as error:
        raise SandboxError(f"The folder could not be copied into the sandbox: {error}") from error


def _figure(env: ToolEnv, path: str) -> Any:
    try:
        return pictures.checked(env.sandbox.read_file(path))
    except (OSError, ValueError) as error:
        return f"Error: a figure cannot be shown: {error}."


def _text(env: ToolEnv, result: Result) -> str:
    output = "\n".join(part for part in (result.output.rstrip("\n"), ending_note(env, result)) if part)
    return output or ("(no output)" if result.status == "ok" else "Error: the command failed with no output.")
