import json

import pytest

from infotree import cli
from tests.report.samples import full_tree, hostile_tree, lost_tree, write_run


def test_a_tree_prints_as_an_outline():
    assert str(full_tree()).splitlines() == [
        "Task task-1, step 0: 1 of 4 won",
        "0 [Q -0.50, round 1] Solve task-1.",
        "├─ 1 [Q +0.00, round 2] \U0001f600sum(cards) → 42",
        "│  ├─ 2 [WIN +1, A +1.50] right",
        "│  ├─ 4 [LOSS -1, A -0.25] wrong",
        "│  └─ [rolled back] undone",
        "├─ 3 [LOSS -1, A -0.50] guess",
        "└─ 5 [LOSS -1, A -0.75, rescue] hot",
    ]


def test_no_control_character_reaches_the_terminal(tmp_path, capsys):
    cli.main(["view", str(write_run(tmp_path, [hostile_tree()])), "--print"])
    printed = capsys.readouterr().out
    assert all(line.isprintable() for line in printed.split("\n"))
    assert r"\x1b[2J" in printed


@pytest.mark.parametrize("rewritten", [False, True])
def test_trees_are_chosen_and_sampled(tmp_path, capsys, rewritten):
    run = write_run(tmp_path, [lost_tree(task, step) for step in range(5) for task in ("a", 'b","sample":')])
    if rewritten:  # as by another program
        file = run / "trees" / "all.jsonl"
        file.write_text("".join(json.dumps(json.loads(line), sort_keys=True) + "\n" for line in file.open()))
    cli.main(["view", str(run), "--print", "--task", 'b","sample":', "--max-trees", "3"])
    printed = capsys.readouterr().out.splitlines()
    assert [line for line in printed if "Task" in line] == [
        f'Task b","sample":, step {n}: 0 of 1 won' for n in (0, 2, 4)
    ]
    assert "a sample of 3 of 5 trees" in printed[-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("nowhere", "There is no run at nowhere"),
        ("empty", "empty holds no trees"),
        ("run --step 7", "no tree of step 7"),
        ("run --task x --print", "no tree of task x"),
        ("run --output run/trees/all.jsonl", "is not a page"),
        ("newer.jsonl", "newer.jsonl, line 1: .* format_version 99"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "run", [full_tree()])
    (tmp_path / "empty").mkdir()
    (tmp_path / "newer.jsonl").write_text('{"format_version": 99}\n')
    with pytest.raises(SystemExit, match=message):
        cli.main(["view", *flags.split()])
