"""The explanations that came with version 3 open whole. Their files hold made-up episodes, and never change."""

import json
import shutil
from pathlib import Path

import pytest

from infotree.evaluation.explaining.records import FILE, Exchange, append_explanation, load_explanations
from infotree.search import load_trees

RUN = Path(__file__).with_name("version-3") / "explained"


def test_each_episode_has_its_latest_explanation_with_every_field(tmp_path):
    named, unnamed = load_explanations(RUN)
    assert (named.turn, named.played, unnamed.turn) == (3, Exchange("drop the key", "It is gone."), None)
    append_explanation(tmp_path, named)
    append_explanation(tmp_path, unnamed)
    stored, again = ([*map(json.loads, (run / FILE).read_text().splitlines())] for run in (RUN, tmp_path))
    assert again == stored[1:]


def test_an_explanation_finds_its_tree_and_is_not_read_as_one():
    trees, (named, _) = list(load_trees(RUN)), load_explanations(RUN)
    assert [named.is_of("evaluation", tree) for tree in trees] == [True, False]
    assert not named.is_of("training", trees[0])
    trees[0].nodes[1].turn = trees[0].nodes[3].turn
    assert not named.is_of("evaluation", trees[0])


@pytest.mark.parametrize(
    ("change", "error"), [({"format_version": 2}, "newer InfoTree"), ({"probes": 3}, "line 4: .* probes")]
)
def test_a_record_that_cannot_be_read_is_named(tmp_path, change, error):
    run = shutil.copytree(RUN, tmp_path / "run")
    stored = (run / FILE).read_text()
    (run / FILE).write_text(stored + json.dumps(json.loads(stored.splitlines()[0]) | change) + "\n")
    with pytest.raises(ValueError, match=error):
        load_explanations(run)


def test_a_run_without_explanations_has_none():
    assert load_explanations(RUN.parent) == load_explanations(RUN / "episodes.jsonl") == []
