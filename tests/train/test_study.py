"""The studies' pages show their stored runs, and their commands train afresh. What is learnt is not tested."""

import importlib
import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.manual import ROOT

pytestmark = pytest.mark.slow


def test_the_pages_have_the_tables_of_the_stored_runs(tmp_path):
    for folder in ("benchmarks", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    texts = {name: (ROOT / "docs" / name).read_text() for name in ("study.md", "hard-study.md")}
    (tmp_path / "docs").mkdir()
    for name, text in texts.items():
        (tmp_path / "docs" / name).write_text(re.sub(r"(?s)(?<=-->\n)\|.*?(?=<!-- end)", "?", text))
    subprocess.run([sys.executable, tmp_path / "benchmarks" / "study.py", "report"], check=True)
    assert {name: (tmp_path / "docs" / name).read_text() for name in texts} == texts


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


def test_hard_gives_the_curves_of_the_rival_and_the_archive(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = importlib.import_module("study")

    def three_steps(jobs, cores, play):
        return [job | play(job | {"options": job["options"] | {"max_steps": 3}}) for job in jobs]

    monkeypatch.setattr(study, "afresh", three_steps)
    monkeypatch.setattr(study.hard_plan, "UNSEEN", {"lake": 8})
    monkeypatch.setattr("sys.argv", ["study.py", "hard", "--env=lake", "--seeds=101", "--json"])
    study.main()
    curves = json.loads(capsys.readouterr().out.splitlines()[-1])["lake"]
    assert list(curves) == ["rival", "archive"]
    for curve in curves.values():
        assert len(curve["tokens"]) == len(curve["success"]) == 4
        assert curve["tokens"][0] == 0 < curve["tokens"][-1]
