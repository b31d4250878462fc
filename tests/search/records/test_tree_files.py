import json
import math
import re
from dataclasses import replace
from pathlib import Path

import pytest

from infotree.search import Tree, load_trees, save_trees
from infotree.search.records.tallies import summarise, tally
from tests.search.trees import SumEnv, add_or_answer, end, search_of, step, worked_tree


@pytest.fixture
def trees():
    return search_of(add_or_answer(0.7)).grow(SumEnv(), [0, 1])


def test_a_round_trip_keeps_everything(trees, tmp_path):
    trees[0].step, trees[0].dropped, trees[0].errors, trees[0].prompt = 7, 1, ["died"], "\u00e9\u2028\ud800\n"
    save_trees(trees[1:], tmp_path / "run" / "b.jsonl")
    save_trees(trees[:1], tmp_path / "run" / "a.jsonl")
    assert list(load_trees(tmp_path / "run")) == trees
    assert list(load_trees(tmp_path / "run" / "b.jsonl")) == trees[1:]


def test_the_manual_lists_every_field(trees, tmp_path):
    save_trees(trees[:1], tmp_path / "a.jsonl")
    record = json.loads((tmp_path / "a.jsonl").read_text())
    manual = (Path(__file__).parents[3] / "docs" / "file-formats.md").read_text()
    selection = record["selections"][0]
    fields = {*record, *record["nodes"][0], *selection, *selection["scores"][0], *selection["scores"][0]["terms"]}
    assert record["format_version"] == 1
    assert fields <= set(re.findall(r"`(\w+)`", manual))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version":1', '"format_version":99', "format_version 99, .* newer InfoTree"),
        ('"task_id"', '"task"', "it has no 'task_id'"),
        ('"parent":1', '"parent":3', "node 2 is out of order"),
        ('"depth":2', '"depth":5', "node 2 does not follow on"),
        ('"logprobs":[-1.0]', '"logprobs":[]', "node 1 does not have one log-probability"),
        ('"observation":""', '"observation":null', "observation has None: .* string"),
        ('"logprobs":[-1.0]', '"logprobs":["low"]', "logprobs has 'low': .* number"),
        ('"ending":"answer"', '"ending":"ANSWER"', "ending has 'ANSWER'"),
        ('"step":0', '"step":null', "step has None: .* integer"),
        ('"nodes":', '"nodes":[],"other":', "no root"),
        ("}]}", "", "Expecting"),
    ],
)
def test_a_bad_record_is_reported_with_its_file_and_line(tmp_path, old, new, message):
    path = tmp_path / "a.jsonl"
    save_trees([worked_tree()], path)
    line = path.read_text()
    path.write_text(line + "\n" + line.replace(old, new))
    with pytest.raises(ValueError, match=rf"a\.jsonl, line 3: .*{message}"):
        list(load_trees(path))


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path, bad = tmp_path / "a.jsonl", worked_tree()
    save_trees([worked_tree()], path)
    bad.leaves[0].advantage = math.nan
    with pytest.raises(ValueError, match="JSON"):
        save_trees([worked_tree(), worked_tree(), bad], path)
    assert (list(tmp_path.iterdir()), list(load_trees(path))) == ([path], [worked_tree()])


def test_metrics_add_up_across_batches():
    uniform = Tree("uniform", dropped=1, errors=["died"] * 3)
    uniform.add_rollout(uniform.root, [end(-1, (3.0, 4.0), "token_limit")])
    worked = worked_tree()
    for leaf in worked.leaves:  # the uniform tree's is left out of the loss
        leaf.advantage = 1.0
    totals = tally([uniform])
    totals.update(tally([worked]))
    novelty = math.log(3) / 3 + 4 * math.log(6) / 6
    assert summarise(totals) == pytest.approx(
        {
            "reward": -0.6,
            "reward_std": 0.8,
            "success_rate": 0.2,
            "tools/failure_frequency": 0,
            "tree/count": 2,
            "tree/mixed_ratio": 0.5,
            "tree/leaves": 2.5,
            "tree/depth": 1.4,
            "tree/tool_calls": 0,
            "tree/entropy": 1,
            "tree/informativeness": (-1.875 + novelty + 2) / 2,
            "tree/coverage": -1.875 / 2,
            "tree/novelty": novelty / 2,
            "tree/contrast": 1,
            "truncated/token_limit": 0.2,
            "truncated/env": 0,
            "turns/sampled": 6,
            "tokens/sampled": 7,
            "tokens/observed": 2,
            "tokens/trained": 6,
            "failures/errors": 3,
            "failures/dropped": 1,
        }
    )
    assert math.isnan(summarise(tally([]))["reward"])


def test_a_failed_call_counts_once_however_many_leaves_share_it():
    tree, failed = Tree("calls"), replace(step(2), observation="1\nTraceback (most recent call last):\nKeyError: 2")
    _, shared, _ = tree.add_rollout(tree.root, [replace(step(1), observation="No Error here."), failed, end(1)])
    tree.add_rollout(shared, [step(3), replace(step(3), observation="Error: a user's reply to no call."), end(-1)])
    assert summarise(tally([tree]))["tools/failure_frequency"] == 1 / 3


def test_a_half_written_last_line_is_passed_over_with_a_warning(tmp_path, caplog):
    save_trees([worked_tree()], path := tmp_path / "a.jsonl")
    line = path.read_bytes()
    for kept in (1, 30, len(line) - 2):
        caplog.clear()
        path.write_bytes(line + line[:kept])
        assert list(load_trees(path)) == [worked_tree()]
        assert "a.jsonl, line 2 is half written" in caplog.text
    path.write_bytes(line + line[:-1])
    assert list(load_trees(path)) == [worked_tree()] * 2
