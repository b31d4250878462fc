"""What version 1 stored opens whole. `write.py` made these files, and they never change."""

import json
import shutil
from pathlib import Path

import pytest

from infotree.cli import main
from infotree.search import load_trees
from infotree.search.records import metrics_file
from infotree.search.records.tree_files import as_line
from infotree.train.learners.allocator import Allocator
from tests.formats.write import EVALUATION, TRAINING
from tests.train import toys


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "stored"))


@pytest.mark.parametrize("name", ["tree.jsonl", "run/trees/step-000000-000.jsonl", "evaluation/episodes.jsonl"])
def test_trees_keep_every_field(name):
    records = list(map(json.loads, Path(name).read_text().splitlines()))
    assert records
    assert [json.loads(as_line(tree)) for tree in load_trees(name)] == records


def test_the_allocator_gives_the_same_chances():
    allocator, labels = Allocator.load("run/checkpoint-2/allocator.safetensors")
    assert allocator.chances(labels.features) == pytest.approx([0.131445, 0.161497, 0.162266], abs=1e-5)


def test_training_resumes():
    toys.make_trainer("run", max_steps=3, **TRAINING).train(resume_from_checkpoint=True)
    assert [line["step"] for line in metrics_file.read(Path("run"))] == [0, 1, 2]
    assert not list(Path("run/trees").glob("replaced-*"))


def test_an_evaluation_resumes():
    before = Path("evaluation/episodes.jsonl").read_text()
    main([*EVALUATION, "--samples", "2"])
    assert Path("evaluation/episodes.jsonl").read_text().startswith(before)
    assert len(list(load_trees("evaluation/episodes.jsonl"))) == 12


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("tree.jsonl", lambda: list(load_trees("tree.jsonl"))),
        ("run/metrics.jsonl", lambda: main(["view", "run"])),
        ("evaluation/summary.json", lambda: main(["view", "evaluation"])),
        ("evaluation/settings.json", lambda: main(EVALUATION)),
        ("run/checkpoint-2/infotree_state.json", lambda: toys.make_trainer("run", **TRAINING).train(True)),
        ("run/checkpoint-2/allocator.safetensors", lambda: Allocator.load("run/checkpoint-2/allocator.safetensors")),
    ],
)
def test_a_newer_version_is_refused_by_name(name, read):
    before, mark, after = Path(name).read_bytes().partition(b'"format_version"')
    Path(name).write_bytes(before + mark + after.replace(b"1", b"7", 1))
    with pytest.raises((ValueError, SystemExit), match=rf"{Path(name).parts[0]}.*format_version 7.*newer InfoTree"):
        read()
