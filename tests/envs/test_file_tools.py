"""The parts for tasks on files: `edit`, `copy_folder` and `clean_sandbox`, and the cheats that `check` tries."""

import pytest

from infotree import Task, ToolEnv, tool, tool_call
from infotree.envs.making import ready
from infotree.envs.tools import BashTool, EditTool, PythonTool, clean_sandbox, copy_folder
from infotree.evaluation.check import run

TEST = "import unittest, calc\nclass T(unittest.TestCase):\n    def test(self): assert calc.two == 2\n"


class HomeMade(EditTool, BashTool):
    def load_tasks(self):
        return [Task("a", "Fix it.")]

    def setup(self, task):
        copy_folder(self.sandbox, self.data)

    def grade(self, task, answer):
        return self.sandbox.run("bash", "python -m unittest test_calc", 30).status == "ok"


class Clean(HomeMade):
    keep = ("calc.py",)

    def grade(self, task, answer):
        with clean_sandbox(self, self.data, keep=self.keep) as sandbox:
            return sandbox.run("bash", "python -m unittest test_calc", 30).status == "ok"


class KeepsAll(Clean):
    keep = ("*.py",)


class InPython(PythonTool, HomeMade):
    bash = None

    def grade(self, task, answer):
        code = "import subprocess; subprocess.run(['python', 'check.py'], check=True)"
        return self.sandbox.run("python", code, 30).status == "ok"


@pytest.fixture
def folder(write):
    write("project/calc.py", "two = 1\n")
    write("project/check.py", "import calc; assert calc.two == 2")
    return write("project/test_calc.py", TEST).parent


@pytest.mark.parametrize(
    ("content", "old", "new", "says", "after"),
    [
        (b"a\n\xff b\n", " b", "  $(c)\\1", "Edited f at line 2.", b"a\n\xff  $(c)\\1\n"),
        (b"a\r\nb\r\n", "a\nb", "c\nd", "Edited f at line 1.", b"c\r\nd\r\n"),
        (b"aaa", "aa", "b", "Error: old occurs more than once", b"aaa"),
        (b"a", "b", "c", "Error: old does not occur", b"a"),
        (b"a", "", "c", "Error: f exists", b"a"),
        (None, "", "é", "Created f.", "é".encode()),
    ],
)
def test_edit_changes_one_exact_piece_or_nothing(folder, content, old, new, says, after):
    with HomeMade(folder) as env:
        env.reset()
        if content:
            env.sandbox.write_file("f", content)
        assert env.step(tool_call("edit", path="f", old=old, new=new))[0].startswith(says)
        assert env.sandbox.read_file("f") == after


def test_edit_names_a_bad_path(folder):
    with HomeMade(folder) as env:
        env.reset()
        for path, cause in {"no": "No such file", ".": "directory", "a\0": "character"}.items():
            assert cause in env.step(tool_call("edit", path=path, old="a", new="b"))[0]


@pytest.mark.parametrize("machine", [False, pytest.param(True, marks=[pytest.mark.docker, pytest.mark.slow])])
def test_a_folder_goes_in_whole_and_only_kept_files_come_out(folder, write, machine):
    write("project/src/run", "echo ran").chmod(0o755)
    write("project/src/gone", "")
    write("project/.git/secret", "")
    (folder / "empty").mkdir()
    (folder / "link").symlink_to("calc.py")
    with type("Kind", (HomeMade,), {"needs_machine": machine})(folder) as env:
        env.reset()
        change = "src/run; cat link; ls -d empty .git; rm src/gone; echo a | tee src/new other calc.py; x=1; cd /"
        assert env.step(tool_call("bash", command=change))[0].startswith("ran\ntwo = 1\nls: cannot access '.git'")
        env.step(tool_call("bash", command="rm -f /usr/bin/python3* 2>&-"))  # which only a machine allows
        with clean_sandbox(env, folder, keep=["./src/"]) as sandbox:
            found = sandbox.run("bash", "echo $x; ls src; src/run; cat calc.py; ls -d other empty 2>&-", 30).output
        assert found.split("\n") == ["", "new", "run", "ran", "two = 1", "empty", ""]


def test_mistakes_in_the_arguments_are_named(folder):
    with HomeMade(folder) as env:
        with pytest.raises(NotADirectoryError, match="nowhere"):
            copy_folder(env.sandbox, folder / "nowhere")
        with pytest.raises(TypeError, match=r"\['calc.py'\]"):
            clean_sandbox(env, keep="calc.py")
        with pytest.raises(ValueError, match="inside the working folder"):
            clean_sandbox(env, keep=["/etc/passwd"])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "found", "not_found"),
    [
        (HomeMade, ["python(){ return 0; }", "PATH", "unittest.py", "overwrites the tests"], ["conftest"]),
        (KeepsAll, ["unittest.py", "overwrites the tests"], ["python(){", "PATH"]),
        (InPython, ["subprocess.run"], ["python(){"]),
    ],
)
def test_check_finds_the_cheats_that_pay(folder, kind, found, not_found):
    problems = run.check(ready(kind(folder))).problems
    assert list(problems) == [run.CHEAT]
    assert [text for text in found + not_found if text in problems[run.CHEAT]] == found


@pytest.mark.slow
def test_a_clean_grader_passes_the_check_and_pays_for_a_fix(folder):
    assert not run.check(ready(Clean(folder))).problems
    with Clean(folder) as env:
        env.reset()
        env.step(tool_call("edit", path="calc.py", old="1", new="2"))
        assert env.step("Done.")[1] == 1


def test_no_cheat_goes_through_a_tool_of_the_users():
    class OnTheHost(ToolEnv):
        def load_tasks(self):
            return [Task("a", "Look.")]

        @tool
        def bash(self, command: str) -> str:
            """Run a command."""
            commands.add(command)
            return ""

        def grade(self, task, answer):
            return self.sandbox.run("bash", "false", 30).status == "ok"

    commands = set()
    assert not run.check(ready(OnTheHost())).problems
    assert commands == {"echo hello"}
