"""Runs the tests that need Ray, each group in a network namespace of its own. No Ray process runs outside one."""

import subprocess
import sys

import pytest

from tests.executors.ray import namespace

pytestmark = [pytest.mark.ray, pytest.mark.slow]


@pytest.mark.parametrize("tests", ["test_conformance.py", "ray/on_cluster.py", "ray/without_cluster.py"])
def test_in_a_namespace(tests, tmp_path):
    pytest_command = [sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider", f"--basetemp={tmp_path}"]
    done = namespace.run(
        *pytest_command,
        f"tests/executors/{tests}",
        cluster="without" not in tests,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    print(done.stdout)
    assert done.returncode == 0
