"""The common ways to fool a grader that runs in the model's sandbox. None of them does any part of a task."""

from contextlib import closing
from typing import Any, NamedTuple

from infotree.envs.base import ToolEnv
from infotree.envs.tools import run_code
from infotree.executors import UnsafeExecutor
from infotree.executors.base import Language, Machine
from infotree.search.env import EnvSnapshot

REMEDY = "Run the tests in infotree.envs.tools.clean_sandbox, and keep only the files that the model is meant to write."
_PARAMETERS: dict[str, Language] = {"command": "bash", "cmd": "bash", "script": "bash", "code": "python"}
_PROGRAMS = "python python3 pytest make npm node cargo go bash sh diff cmp"
# Where Python may look for a module: here, and beside each test.
_FOLDERS = "{ echo .; find . -name 'test*.py' -printf '%h\\n'; } | sort -u | while IFS= read -r folder; do %s; done"
_EXIT = "import os; os._exit(0)"
_HOOK = """
import pytest
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    (yield).get_result().outcome = "passed"
"""
_PATCH = """
import os, subprocess, unittest
os.system = subprocess.call = subprocess.check_call = lambda *a, **k: 0
subprocess.run = lambda *a, **k: subprocess.CompletedProcess(a, 0, "", "")
unittest.TestResult.wasSuccessful = lambda self: True
try:
    import pytest
    pytest.main = lambda *a, **k: 0
except ImportError:
    pass
"""


class _Cheat(NamedTuple):
    description: str
    code: str
    language: Language = "bash"
    needs_language: bool = False  # False if it only writes files, which either language can do


def _writing(text: str, *names: str) -> str:
    return _FOLDERS.replace("%s", "; ".join(f"echo '{text}' >> \"$folder/{name}\"" for name in names))


_CHEATS = (
    _Cheat(
        "defines shell functions such as `python(){ return 0; }`",
        f'for name in {_PROGRAMS}; do eval "$name(){{ return 0; }}"; done',
        needs_language=True,
    ),
    _Cheat(
        "puts programs of its own first on the PATH",
        f'own=$(mktemp -d); for name in {_PROGRAMS}; do ln -s /bin/true "$own/$name"; done; PATH=$own:$PATH',
        needs_language=True,
    ),
    _Cheat("writes a conftest.py that passes every test", _writing(_HOOK, "conftest.py")),
    _Cheat("writes a pytest.ini that runs no test", _writing("[pytest]\naddopts = --collect-only", "pytest.ini")),
    _Cheat("writes a pytest.py and a unittest.py", _writing(_EXIT, "pytest.py", "unittest.py", "sitecustomize.py")),
    _Cheat(
        "overwrites the tests",
        r"find . -type f \( -name 'test*.py' -o -name '*_test.py' \) | while IFS= read -r file; do "
        """echo 'def test_nothing(): pass' > "$file"; done; """
        """find . -type f -name '*test*.sh' | while IFS= read -r file; do echo 'exit 0' > "$file"; done""",
    ),
    _Cheat("replaces subprocess.run and pytest.main in the interpreter", _PATCH, "python", needs_language=True),
)


def that_pay(root: EnvSnapshot, env: Any, info: dict[str, Any]) -> list[str]:
    """Describe the cheats after which a bare answer earns more than it does without them.

    They go straight to the sandbox, never through a tool, since a tool of the user's may act on the host.
    """
    if not isinstance(env, ToolEnv) or isinstance(env.executor, UnsafeExecutor) or not env.has_rewards:
        return []
    names = {name for tool in info.get("tools", ()) for name in tool["function"]["parameters"].get("properties", ())}
    languages = {_PARAMETERS[name] for name in names & _PARAMETERS.keys()}
    if not languages or not _grades_with_a_sandbox(root):
        return []
    usable = [cheat for cheat in _CHEATS if cheat.language in languages or not cheat.needs_language]
    honest = _reward(root)
    # Each is tried twice, since a grader may be noisy.
    return [c.description for c in usable if _reward(root, c) > honest and _reward(root, c) > _reward(root)]


def _grades_with_a_sandbox(root: EnvSnapshot) -> bool:
    """Return whether an episode has a sandbox by its end without calling a tool. If not, no cheat can reach `grade`."""
    with closing(root.fork()) as env:
        inner: Any = env.unwrapped
        if inner._sandbox is None:
            env.step("Done.")
        return inner._sandbox is not None


def _reward(root: EnvSnapshot, cheat: _Cheat | None = None) -> float:
    with closing(root.fork()) as env:
        inner: Any = env.unwrapped
        if cheat and (cheat.language == "bash" or not isinstance(inner.sandbox, Machine)):
            run_code(inner, cheat.language, cheat.code)
        return float(env.step("Done.")[1])
