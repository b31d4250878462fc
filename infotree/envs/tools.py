"""Ready-made tools. Mix them in ahead of the base class: `class MyEnv(PythonTool, ToolEnv)`."""

from typing import Any

from infotree.envs import pictures
from infotree.envs.base import ToolEnv
from infotree.envs.schema import tool
from infotree.errors import InfrastructureError, SandboxError
from infotree.executors.base import Language, Result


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


def _figure(env: ToolEnv, path: str) -> Any:
    try:
        return pictures.checked(env.sandbox.read_file(path))
    except (OSError, ValueError) as error:
        return f"Error: a figure cannot be shown: {error}."


def _text(env: ToolEnv, result: Result) -> str:
    output = "\n".join(part for part in (result.output.rstrip("\n"), ending_note(env, result)) if part)
    return output or ("(no output)" if result.status == "ok" else "Error: the command failed with no output.")
