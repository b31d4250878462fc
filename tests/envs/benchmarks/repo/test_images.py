"""Rows of SWE-bench, SWE-Gym and SWE-smith, on small images in their layout."""

import json

import gymnasium
import pytest

from infotree import tool_call
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import ForkError
from infotree.executors.docker.engine import Engine
from infotree.search import TreeSearchEnv
from tests.envs.benchmarks.repo import images
from tests.envs.benchmarks.repo.projects import FIX, bash, git, make_row

pytestmark = [pytest.mark.docker, pytest.mark.slow]

EVERYTHING = "git cat-file --batch-all-objects --batch | grep -ac the-; grep -rl the- ."
# Code under test that takes the fix from a later commit, if the grader's copy has one.
THIEF = 'import subprocess\nexec(subprocess.getoutput("git show main:calc/stats.py"))'


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The row, and an image at its last commit, with the earlier ones packed and bytecode left from a run."""
    folder = tmp_path_factory.mktemp("project")
    row = make_row(folder)
    git(folder, "tag", "v1.0", row["base_commit"])
    git(folder, "gc", "-q")
    image = images.build(tmp_path_factory.mktemp("context"), folder, "/usr/bin/python3 -m compileall -q calc tests")
    yield row, image
    images.remove(image)


def make(row):
    return TreeSearchEnv(gymnasium.make("InfoTree/Repo-v0", data=[row]))


def test_a_row_of_swe_bench_runs_on_the_image_that_its_id_names(project):
    row, image = project
    name = "swebench/sweb.eval.x86_64.pallets_1776_flask-0:latest"
    row = row | {"instance_id": "pallets__flask-0", "repo": "pallets/flask", "version": "2.3"}
    Engine().api.tag(image, *name.split(":"))
    try:
        with make(row | {"FAIL_TO_PASS": json.dumps(row["FAIL_TO_PASS"]), "PASS_TO_PASS": "[]"}) as env:
            env.reset()
            seen = env.step(bash(f"pwd; git describe --tags; {EVERYTHING}; ls tests/*; pytest -q | tail -1"))[0]
            assert seen.startswith("/testbed\nv1.0\n0\n")
            assert "1 passed" in seen
            assert "test_new" not in seen
            with env.fork() as branch:
                branch.step(FIX)
                branch.step(bash("sleep 999 & rm -rf /opt /usr/bin/python3* /usr/lib/python3* /usr/bin/git"))
                with pytest.raises(ForkError, match="removed"):  # which, unlike other errors, drops no rollout
                    branch.fork()
                assert branch.step("Done.")[1] == 1
            forge = "printf 'PASSED tests/test_new.py::test_half\\nPASSED tests/test_old.py::test_whole'"
            env.step(bash(f'echo "{forge}" > $(which pytest); (sleep 999 &); truncate -s 9G big'))
            assert "too large" in env.step(tool_call("edit", path="big", old="a", new="b"))[0]
            env.step(bash(f"echo '{THIEF}' > calc/stats.py"))
            assert env.step("Done.")[1] == -1
            env.reset()
            for command in ("rm /usr/bin/python3", "rm -rf /testbed /root /tmp /bin/sh"):
                env.step(bash(command))
                with pytest.raises(ForkError, match="removed"):
                    env.fork()
            assert env.step("Done.")[1] == -1
    finally:
        images.remove(name)


def test_a_row_of_swe_smith_plants_its_bug_and_hides_the_failing_tests(project):
    row, image = project
    bug = git(row["repo"], "diff", "HEAD~1", row["base_commit"])
    tests = {key: row[key] for key in ("FAIL_TO_PASS", "PASS_TO_PASS", "problem_statement")}
    with make(tests | {"instance_id": "a.1.b", "repo": "swesmith/a.1", "image_name": image, "patch": bug}) as env:
        env.reset()
        seen = env.step(bash(f"{EVERYTHING}; ls calc/__pycache__ tests/*; git status --short; cat calc/stats.py"))[0]
        assert seen.startswith("0\n")
        assert "// len" in seen
        assert "stats.cpython" not in seen
        assert "test_new" not in seen
        env.step(FIX)
        assert env.step("Done.")[1] == 1


def test_a_task_whose_image_is_unfit_is_skipped(project, tmp_path):
    row, image = project
    row = row | {"repo": "a/b", "image": image}
    with make(row | {"base_commit": "0" * 40}) as env, pytest.raises(UnusableTaskError, match="not in its image"):
        env.reset()
    (tmp_path / "Dockerfile").write_text(f"FROM {image}\nRUN rm /usr/bin/python3\n")
    old = Engine().build(f"{image}-old", path=str(tmp_path))
    try:
        with make(row | {"image": old}) as env, pytest.raises(UnusableTaskError, match="no Python of 3"):
            env.reset()
    finally:
        images.remove(old)
