"""The rows of the data sets, and the logs of their runners."""

import csv

import gymnasium
import pytest

from infotree.envs.benchmarks.repo import logs, verdicts
from infotree.envs.benchmarks.repo.checkout import TestRun as Run


def diff(*paths, header=""):
    return "".join(f"diff --git a/{p} b/{p}\n{header}--- a/{p}\n+++ b/{p}\n@@ -1 +1 @@\n-a\n+[case c]\n" for p in paths)


def row(repo="pallets/flask", **columns):
    return {
        "instance_id": f"{repo.replace('/', '__')}-12",
        "repo": repo,
        "base_commit": "abc",
        "problem_statement": "It fails.",
        "patch": diff("a.py"),
        "test_patch": diff("tests/a/test $b.py", "tests/c.json") + diff("tests/d.py", header="deleted file mode 1\n"),
        "FAIL_TO_PASS": '["tests/a.py::b"]',
        "PASS_TO_PASS": "[]",
    } | columns


def load(*rows, **options):
    return gymnasium.make("InfoTree/Repo-v0", data=list(rows), **options).unwrapped


SCRIPT = "#!/bin/bash\nexport A=1\npip install .\n: '>>>>> Start Test Output'\nrun a\n: '>>>>> End Test Output'\nb"


@pytest.mark.parametrize(
    ("given", "image", "command", "log"),
    [
        (row(), "swebench/sweb.eval.x86_64.pallets_1776_flask-12:latest", "pytest -rA 'tests/a/test $b.py'", "pytest"),
        (
            row("django/django", version="1.9"),
            "swebench/sweb.eval.x86_64.django_1776_django-12:latest",
            "./tests/runtests.py --verbosity 2 'a.test $b'",
            "django",
        ),
        (
            row("Project-MONAI/MONAI"),
            "xingyaoww/sweb.eval.x86_64.project-monai_s_monai-12:latest",
            "pytest -rA 'tests/a/test $b.py'",
            "pytest",
        ),
        (
            row("python/mypy"),
            "xingyaoww/sweb.eval.x86_64.python_s_mypy-12:latest",
            "pytest -n0 -rA -k 'c or c or c'",
            "pytest",
        ),
        (row(image="x", eval_script=SCRIPT, log_parser="parse_log_sympy"), "x", "export A=1\nrun a", "sympy"),
        (
            row("swesmith/a", image_name="x", PASS_TO_PASS="['b.py::c']"),
            "x",
            "pytest --disable-warnings --color=no --tb=no --verbose -rA tests/a.py b.py",
            "pytest",
        ),
    ],
)
def test_a_row_gives_its_makers_image_and_command(given, image, command, log):
    [task] = load(given).tasks
    assert (task.answer.image, task.answer.command, task.answer.runner.log) == (image, command, log)
    assert task.answer.is_planted == ("image_name" in given)


def test_rows_that_cannot_be_graded_are_skipped_by_name(caplog):
    rows = {
        "no image is known for a/b": row("a/b"),
        "problem_statement is empty": row("psf/requests", problem_statement=" "),
        "FAIL_TO_PASS is empty": row("pydata/xarray", FAIL_TO_PASS=[]),
        "parse_log_cargo": row("a/c", image="x", log_parser="parse_log_cargo"),
        "fail_only": row("a/d", image="x", eval_type="fail_only"),
        "not pytest's ids": row("swesmith/gin", image_name="x", FAIL_TO_PASS=["TestRoute"]),
    }
    env = load(row(), *rows.values())
    assert len(env.tasks) == 1
    for reason, each in rows.items():
        assert reason in env.skipped[each["instance_id"]]
        assert each["instance_id"] in caplog.text


def test_bad_input_is_refused_with_its_cause(tmp_path):
    for rows, options, cause in [
        ([row(), row()], {}, "pallets__flask-12 is taken"),
        ([row(FAIL_TO_PASS="tests/a.py::b")], {}, "FAIL_TO_PASS must be a list"),
        ([row(PASS_TO_PASS="['a.py::b'\n 'a.py::c']")], {}, "PASS_TO_PASS must be a list"),
        ([{"instance_id": 1}], {}, "needs the columns"),
        ([row("no/folder", instance_id="a")], {}, "'no/folder' is no folder"),
        ([row(str(tmp_path), instance_id="a")], {}, "git finds no commit 'abc'"),
        ([row()], {"executor": "local"}, 'is in an image.*executor="docker"'),
        ([row()], {"test_timeout": 0}, "test_timeout must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(*rows, **options)


LOGS = {
    "pytest": """\
a.py::skipped SKIPPED (no network)     [ 10%]
a.py::inherited <- b.py \x1b[32mPASSED\x1b[0m
PASSED a.py::printed
PASSED a.py::spaced[a b]
PASSED a.py::mixed[a b]
PASSED a.py::path[/tmp/x/y.txt]
PASSED a.py::button[MouseButton.LEFT]
PASSED a.py::teardown
XFAIL a.py::known - a reason
ERROR a.py::teardown - OSError
FAILED a.py::mixed[a - c] - assert [1] == [2]
FAILED a.py::printed - assert [1] == [2]
""",
    "django": """\
test_a (m.T) ... ok
test_b (m.T)
The docstring. ... ok
test_c (m.T) ... some output
ok
test_d (m.T) ... skipped 'why'
test_e (m.T) ... FAIL
test_f (m.T) ... test_g (m.T) ... ok
FAIL: test_f (m.T) (i=1)
OK
""",
    "sympy": "sympy/a.py[3]\ntest_a ok\ntest_b F\ntest_c needs numpy s\ntest_d ok      [FAIL]\n",
}
OUTCOMES = {
    "pytest": {
        "PASSED": ["a.py::inherited", "a.py::spaced[a", "a.py::path[/y.txt]", "a.py::button[1]", "a.py::mixed[a b]"],
        "FAILED": ["a.py::printed", "a.py::mixed[a - c]"],
        "FAILED PASSED": ["a.py::mixed[a"],
        "ERROR": ["a.py::teardown"],
        "SKIPPED": ["a.py::skipped"],
        "XFAIL": ["a.py::known"],
        "": ["a.py::spaced", "a.py::absent"],
    },
    "django": {
        "PASSED": ["test_a (m.T)", "The docstring.", "test_c (m.T)", "test_f (m.T) ... test_g (m.T)"],
        "SKIPPED": ["test_d (m.T)"],
        "FAILED": ["test_e (m.T)", "test_f (m.T)"],
    },
    "sympy": {"PASSED": ["test_a", "test_d"], "FAILED": ["test_b"], "SKIPPED": ["test_c"]},
}


@pytest.mark.parametrize("kind", LOGS)
def test_a_log_gives_each_listed_name_its_outcome(kind):
    wanted = {name: set(outcome.split()) for outcome, names in OUTCOMES[kind].items() for name in names}
    assert logs.outcomes_of(wanted, logs.outcomes(LOGS[kind], kind)) == wanted


@pytest.mark.parametrize(
    ("reference", "found", "status", "wins"),
    [
        ("PASSED PASSED", "PASSED PASSED", "ok", True),
        ("PASSED PASSED", "PASSED PASSED FAILED", "error", True),  # a test that is not listed
        ("PASSED PASSED", "PASSED PASSED", "error", False),
        ("PASSED PASSED", "PASSED PASSED", "timeout", False),
        ("PASSED PASSED", "PASSED", "ok", False),
        ("PASSED PASSED", "PASSED SKIPPED", "ok", False),
        ("PASSED PASSED", "XFAIL PASSED", "ok", False),
        ("XFAIL SKIPPED", "XFAIL SKIPPED", "ok", True),
        ("SKIPPED PASSED", "SKIPPED PASSED", "ok", False),
    ],
)
def test_the_rule_for_resolved(reference, found, status, wins):
    task = load(row(FAIL_TO_PASS=["f"], PASS_TO_PASS=["p"])).tasks[0].answer
    honest, run = (dict(zip("fpx", each.split(), strict=False)) for each in (reference, found))
    standard = verdicts.standard_of(task, Run(honest, "ok", ""))
    assert verdicts.is_resolved(task, Run(run, status, ""), standard) == wins


def test_a_table_with_semicolons_is_read_though_its_patches_have_many_lines(tmp_path):
    rows = [row("django/django", version="1.9", FAIL_TO_PASS='["t (a.B)", "u (a.B)"]', problem_statement="a, b")]
    with (tmp_path / "rows.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows([rows[0], rows[0].values()])
    assert gymnasium.make("InfoTree/Repo-v0", data=tmp_path / "rows.csv").unwrapped.tasks == load(*rows).tasks
