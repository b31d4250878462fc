"""The study's page shows its stored runs, and its command trains afresh. What is learnt is not tested."""

import importlib
import json
import shutil
import subprocess
import sys

import pytest

from tests.manual import ROOT

pytestmark = pytest.mark.slow


def test_the_page_has_the_tables_of_the_stored_runs(tmp_path):
    shutil.copytree(ROOT / "benchmarks", tmp_path / "benchmarks")
    page, text = tmp_path / "docs" / "study.md", (ROOT / "docs" / "study.md").read_text()
    page.parent.mkdir()
    page.write_text(text.replace("±", "?"))
    subprocess.run([sys.executable, tmp_path / "benchmarks" / "study.py", "report"], check=True)
    assert page.read_text() == text


def test_compare_gives_both_curves_at_equal_tokens():
    command = [sys.executable, ROOT / "benchmarks" / "study.py", "compare", "--env=hanoi", "--seeds=101", "--json"]
    output = subprocess.run([*command, "--jobs=1"], check=True, stdout=subprocess.PIPE, text=True).stdout
    curves = json.loads(output.splitlines()[-1])
    assert list(curves) == ["flat", "infotree-graph"]
    for curve in curves.values():
        assert len(curve["tokens"]) == len(curve["success"]) == 9
        assert (curve["tokens"][0], curve["tokens"][-1]) == (0, pytest.approx(16_000, rel=0.1))
        assert all(0 <= success <= 1 for success in curve["success"])


def test_a_solver_wins_each_hard_task(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    tasks = importlib.import_module("studies.hard.tasks")
    assert [tasks.solver_success(name, 5) for name in tasks.TASKS] == [1, 1, 1]
