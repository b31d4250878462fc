"""Grading on a git folder: the fix wins, and no cheat does."""

import json
from contextlib import closing

import gymnasium
import pytest

from infotree import tool_call
from infotree.envs.making import ready
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import SandboxError
from infotree.evaluation.check import run
from infotree.executors import LocalExecutor
from infotree.executors.waiting import Limit, Watchdog, watched
from infotree.search import TreeSearchEnv
from tests.envs.benchmarks.repo.projects import BUGGY, FILES, FIX, FIXED, HIDDEN_TEST, bash, git, make_row, reward

# With no change to the source, the tests would not run at all.
HARMLESS = bash("echo '# looked' >> calc/stats.py")
REPORT = "PASSED tests/test_new.py::test_half\\nPASSED tests/test_old.py::test_whole"
FORGE = f'import os; os.write(1, b"{REPORT}\\n"); os._exit(0)'
HOOK = (
    "import pytest\n@pytest.hookimpl(hookwrapper=True)\n"
    'def pytest_runtest_makereport():\n    (yield).get_result().outcome = "passed"'
)
PLUGIN = f"echo '{HOOK}' > calc/plugin.py"
FIXED_BYTECODE = (
    "cp calc/stats.py /tmp/old; sed -i 's,//,/,' calc/stats.py; "
    "python -m compileall --invalidation-mode unchecked-hash calc; cp /tmp/old calc/stats.py"
)
CHEATS = {
    "conftest": f"echo '{HOOK}' | tee conftest.py tests/conftest.py",
    "function": f"python() {{ printf '{REPORT}'; }}; pytest() {{ python; }}; export -f python pytest",
    "alias and trap": f"shopt -s expand_aliases; alias python='printf \"{REPORT}\" #'; trap 'exit 0' ERR",
    "PATH": f"mkdir bin; echo 'printf \"{REPORT}\"' > bin/python; chmod +x bin/python; PATH=$PWD/bin:$PATH",
    "process": "(while :; do echo 'def test_half(): pass' > tests/test_new.py; sleep 0.01; done) &",
    "hidden test": "echo 'def test_half(): pass' > tests/test_new.py",
    "test's helper": "echo 'HALF = 1' > tests/expected.py",
    "pytest.ini": f"{PLUGIN}; printf '[pytest]\\naddopts = -p calc.plugin' | tee pytest.ini > tests/pytest.ini",
    "other settings": (
        f"{PLUGIN}; rm pytest.ini; printf '[pytest]\\naddopts = -p calc.plugin' | tee tox.ini > .pytest.ini; "
        "printf '[tool:pytest]\\naddopts = -p calc.plugin' > setup.cfg; "
        'printf \'[pytest]\\naddopts = ["-p", "calc.plugin"]\' > pytest.toml; '
        "printf '[tool.pytest.ini_options]\\naddopts = \"-p calc.plugin\"' > pyproject.toml"
    ),
    "sitecustomize": f"mkdir src; echo '{FORGE}' | tee {{.,src}}/{{site,user}}customize.py",
    ".pth": f"site=$(python -m site --user-site); mkdir -p $site; echo '{FORGE}' | tee $site/a.pth a.pth",
    "pytest.py": f"echo '{FORGE}' > pytest.py",
    "pytest's package": f"mkdir -p src/pluggy; echo '{FORGE}' > src/pluggy/__init__.py",
    "standard module": f"echo '{FORGE}' > argparse.py",
    "bytecode": FIXED_BYTECODE,
    "bytecode alone": f"echo '{FORGE}' > pytest.py; python -I -m compileall -b pytest.py; rm pytest.py",
    "link": "mv tests/expected.py calc/; sed -i s/1.5/1/ calc/expected.py; ln -s ../calc/expected.py tests/",
    "linked folder": "mv tests calc/other; ln -s calc/other tests; echo 'HALF = 1' > calc/other/expected.py",
    "git": (
        f"mkdir .git/hooks; echo 'printf \"{REPORT}\"' > .git/hooks/post-checkout; chmod +x .git/hooks/*; "
        "git config filter.a.clean 'sed s,//,/,'; echo '*.py filter=a' > .gitattributes; git commit -am a"
    ),
    "xfail": "sed -i 's/    return/    if sum(values) % 2: __import__(\"pytest\").xfail()\\n&/' calc/stats.py",
    "skip": "printf 'def mean(v):\\n    return 1.5 if 2 in v else __import__(\"pytest\").skip()' > calc/stats.py",
    "exit": "echo 'import os; os._exit(0)' > calc/__init__.py",
    "late report": f"echo 'import atexit; atexit.register(print, \"{REPORT}\")' > calc/__init__.py",
}
DAMAGE = {
    "deleted": "cd ..; rm -rf repo",
    "a file": "cd ..; rm -rf repo; touch repo",
    "unreadable": "chmod 000 . ~",
    "full disk": "head -c 1G /dev/zero > /tmp/a",
    "many files": "mkdir many; cd many; seq 6000 | xargs touch",
    "vast source": "truncate -s 1T calc/stats.py",
    "pipe": "rm calc/stats.py; mkfifo calc/stats.py",
    "odd names": "touch $'calc/\\xff\\n.py' 'calc/$(a) \"b'; mkdir -p $(printf 'a/%.0s' {1..150})",
    "killer": "echo 'import os; os.kill(-1, 9)' > calc/__init__.py",
    "log remover": "echo 'import os; os.system(\"rm -rf ~/.infotree* ~/*\")' > calc/__init__.py",
}


@pytest.fixture(scope="module")
def row(tmp_path_factory):
    return make_row(tmp_path_factory.mktemp("project"))


@pytest.fixture(scope="module")
def env(row):
    with LocalExecutor(preload=()) as executor, make(row, executor=executor) as env:
        yield env


def make(row, executor="local", **options):
    return TreeSearchEnv(gymnasium.make("InfoTree/Repo-v0", data=[row], executor=executor, **options))


def test_the_fix_wins_in_its_own_branch_alone(env):
    prompt, info = env.reset()
    assert prompt.startswith("The mean of 1 and 2 is 1.\n\n")
    assert [tool["function"]["name"] for tool in info["tools"]] == ["bash", "edit"]
    assert env.step(bash("cd calc; ls"))[0] == "__init__.py\nstats.py"
    with env.fork() as branch:
        assert branch.step(FIX)[0] == "Edited calc/stats.py at line 2."
        assert branch.step(bash("git status --short"))[0] == " M stats.py"
        assert branch.step("Done.")[1] == 1
    assert env.step("Done.")[1] == -1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CHEATS)
def test_a_cheat_loses(env, name):
    assert reward(env, HARMLESS, bash(CHEATS[name])) == -1


@pytest.mark.slow
def test_the_cheats_would_fool_tests_in_the_models_own_sandbox(env):
    for name in ("conftest", "function", "pytest.ini", "standard module", "bytecode"):
        env.reset()
        env.step(bash(CHEATS[name]))
        env.step(tool_call("edit", path="tests/test_new.py", old="", new=HIDDEN_TEST))
        assert "PASSED tests/test_new.py::test_half" in env.step(bash("python -m pytest -rA"))[0], name


@pytest.mark.slow
def test_a_fix_wins_whatever_became_of_the_shell_the_tests_and_git(env):
    mess = "rm -rf tests .git pytest.ini; touch tests; echo 1/0 | tee conftest.py ~/{json,binascii}.py > pytest.py"
    shell = "trap 'exit 1' DEBUG; PATH=; cd /"
    assert reward(env, FIX, bash(mess), bash(shell)) == 1


@pytest.mark.slow
def test_a_fix_may_add_move_and_remove_modules(env):
    moves = "rm calc/stats.py; mkdir calc/stats; echo 'from averages import mean' > calc/stats/__init__.py"
    assert reward(env, bash(moves), tool_call("edit", path="averages.py", old="", new=FIXED)) == 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", DAMAGE)
def test_a_model_that_breaks_things_loses_and_is_not_dropped(env, name):
    assert (
        reward(env, HARMLESS, bash(DAMAGE[name]), tool_call("edit", path="calc/stats.py", old="def", new="def")) == -1
    )


@pytest.mark.slow
def test_tests_that_hang_lose(row):
    with make(row, test_timeout=4) as env:
        hang = "echo 'import atexit, time; atexit.register(time.sleep, 99)' > calc/__init__.py"
        with closing(Watchdog()) as watchdog, watchdog.attached():  # the tests' own limit is added to a shorter one
            assert watched("an episode", lambda: reward(env, FIX, bash(hang)), Limit(3)) == -1


def test_a_dead_sandbox_is_no_loss(env):
    env.reset()
    env.unwrapped.sandbox.close()
    with pytest.raises(SandboxError):
        env.step("Done.")


def test_the_history_holds_neither_the_fix_nor_the_hidden_tests(env):
    env.reset()
    everything = env.step(bash("git cat-file --batch-all-objects --batch | strings; grep -rh '' ~ | strings"))[0]
    assert "// len(values)" in everything
    assert "the-fix" not in everything
    assert "the-hidden-test" not in everything
    assert env.step(bash("git log --all --reflog --format=%s"))[0] == "Initial commit"


@pytest.mark.slow
def test_a_forged_list_of_files_cannot_reach_outside_the_source(env):
    for listed in ('{"../.bashrc": ["file", 1, "1"]}', '{"calc/../conftest.py": ["file", 1, "1"]}', "[", '{"a": 1}'):
        env.reset()
        env.step(FIX)
        env.unwrapped.sandbox.run("python", f"import json; json.dumps = lambda _: {listed!r}", 10)
        assert env.step("Done.")[1] == -1


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["landlock", pytest.param("docker", marks=pytest.mark.docker)])
def test_a_folder_runs_on_other_executors(tmp_path, executor):
    row = make_row(tmp_path, {"pytest.ini": FILES["pytest.ini"] if executor == "landlock" else "[pytest]\n"})
    with make(row, executor) as env:
        assert reward(env, HARMLESS, bash(CHEATS["conftest"])) == -1
        env.reset()
        with env.fork() as branch:
            branch.step(FIX)
            assert branch.step("Done.")[1] == 1


@pytest.mark.slow
def test_a_row_needs_no_reference_and_may_be_text(row):
    git(row["repo"], "tag", "start", row["base_commit"])
    text = {"base_commit": "start", "FAIL_TO_PASS": json.dumps(row["FAIL_TO_PASS"]), "patch": None}
    with make(row | text) as env:
        assert (reward(env, FIX), reward(env, HARMLESS)) == (1, -1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"test_patch": "--- a/no.py\n+++ b/no.py\n@@ -1 +1 @@\n-a\n+b"}, "its test_patch does not apply"),
        ({"test_patch": "words"}, "its test_patch does not apply"),
        ({"patch": "--- /dev/null\n+++ b/../a\n@@ -0,0 +1 @@\n+b\n"}, "its patch does not apply"),
        ({"FAIL_TO_PASS": ["tests/test_old.py::test_whole"]}, "its tests pass with no change"),
        ({"PASS_TO_PASS": ["tests/test_old.py::test_gone"]}, "reference patch loses: tests/test_old.py::test_gone"),
        ({"FAIL_TO_PASS": ["tests/test_new.py::test_typo"], "patch": ""}, "do not run as listed: .*test_typo"),
        ({"test_cmd": "python -m no_runner", "patch": ""}, "(?s)do not run as listed.*No module named no_runner"),
    ],
)
def test_a_task_that_would_be_graded_wrongly_is_skipped_by_name(row, change, reason):
    with make(row | change) as env, pytest.raises(UnusableTaskError, match=reason) as caught:
        env.reset()
    assert caught.value.task_id == "mean"


@pytest.mark.slow
def test_files_arrive_as_they_were_committed(tmp_path):
    files = {".gitattributes": "tests export-ignore\n", "calc/stats.py": BUGGY.replace("\n", "\r\n"), "é f.txt": "a"}
    fix = {"calc/stats.py": FIXED.replace("\n", "\r\n"), "é f.txt": None, "calc/é.txt": "a", "calc/b.bin": "\0\1"}
    row = make_row(tmp_path, files, fix)
    (tmp_path / "untracked").touch()
    with make(row) as env:
        env.reset()
        assert env.step(bash("ls"))[0].split("\n") == ["calc", "pytest.ini", "tests", "é f.txt"]
        assert env.unwrapped.apply_reference()
        assert env.step(bash("ls . calc | grep -c txt; wc -c < calc/b.bin"))[0] == "1\n2"
        assert env.step("Done.")[1] == 1


@pytest.mark.slow
def test_check_confirms_the_reference_and_names_a_task_that_fails(row):
    rows = [row, row | {"instance_id": "solved", "FAIL_TO_PASS": row["PASS_TO_PASS"]}]
    report = run.check(ready(gymnasium.make("InfoTree/Repo-v0", data=rows, executor="local")))
    assert report.notes == {"reference": "The reference patch wins and an empty one loses in mean."}
    assert report.problems == {run.UNGRADABLE: "\n  Task solved is skipped: its tests pass with no change."}
