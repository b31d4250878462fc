"""Branching inside a turn."""

import math
from dataclasses import replace
from itertools import pairwise
from unittest.mock import create_autospec

import pytest

from infotree import tool_call
from infotree.agents import Agent, ChatFormat
from infotree.agents.cuts import CallDetector, Cuts
from infotree.search import Strategy, Tree, TreeSearch, TreeSearchEnv, load_trees, save_trees
from infotree.search.graph import discounted_returns
from infotree.search.strategies.baselines import treerl
from infotree.search.strategies.baselines.cw_grpo import Contribution
from infotree.search.strategies.state_graph import InheritedCredit
from infotree.train.packing.rows import rows_of
from tests.agents.families import tokenizer_of
from tests.agents.scripted import EchoEnv, ScriptedPolicy, logprob_of
from tests.search.trees import CHAT, TOKENIZER, SumEnv, end, starting_totals, step

FORKING = ["infotree", "infotree-pooled", "infotree-graph", "fixed-tree", "tree-grpo", "at2po", "deepsearch", "treerl"]


def think(calls):
    """Five lines of thought, from wherever the turn has got to, and then a call or an answer."""

    def write(context, rng):
        lines = 5 - context.rpartition("assistant\n")[2].count("\n")
        thought = "".join(" ".join(rng.choices(["so", "é🌲", "then"], k=3)) + "\n" for _ in range(lines))
        calling = context.count("total=") < calls
        return thought + (tool_call("add", n=rng.randrange(1000)) if calling else rng.choice("ab")) + "<|im_end|>"

    return write


def grow(strategy, calls=0, env=None, max_tokens=4096):
    policy = ScriptedPolicy(TOKENIZER, think(calls))
    [tree] = TreeSearch(Agent(policy, CHAT, max_tokens), strategy).grow(env or SumEnv(), [0])
    return tree, [request for batch in policy.batches for request in batch]


def forks(tree):
    return [node for node in tree.nodes if node.turn.cut and len(node.children) > 1]


@pytest.mark.parametrize("name", FORKING)
@pytest.mark.parametrize("calls", [0, 2])
def test_every_strategy_forks_at_cuts_and_the_segments_join_to_what_was_sampled(name, calls, tmp_path):
    class Marked(SumEnv):
        def grade(self, task, answer):
            assert answer.count("\n") == 5  # the whole turn, and not its last segment
            return answer.endswith("a")

    tree, requests = grow(Strategy.preset(name, branch_tokens=12, initial_rollouts=4), calls, Marked())
    assert forks(tree)
    assert not tree.errors
    assert len(starting_totals(tree)) == bool(calls)
    assert len(requests) == sum(not node.turn.cut for node in tree.nodes[1:])  # a cut costs no request
    for leaf in tree.leaves:
        ids, sampled, logprobs = tree.tokens(leaf)
        assert all(logprobs[n] == logprob_of(ids[:n], ids[n]) for n in range(len(ids)) if sampled[n])
        assert leaf.advantage is None or math.isfinite(leaf.advantage)
        assert "\n".join(tree.transcript(leaf).split("\n")[-6:]) in TOKENIZER.decode(ids)
    for turn in (node.turn for node in tree.nodes if node.turn.cut):
        assert TOKENIZER.decode(list(turn.ids)) == turn.text
        assert "tool_call" not in turn.text
        assert (turn.observation_ids, sum(turn.widths)) == ((), len(turn.text))
    save_trees([tree], tmp_path / "trees.jsonl")
    assert list(load_trees(tmp_path)) == [tree]


@pytest.mark.parametrize("fork_by", ["copy", "replay", "root"])
def test_a_cut_costs_no_step_and_no_snapshot(fork_by, monkeypatch):
    for name in ("step", "snapshot"):
        monkeypatch.setattr(
            TreeSearchEnv, name, create_autospec(real := getattr(TreeSearchEnv, name), side_effect=real)
        )
    tree, _ = grow(Strategy.preset("treerl", branch_tokens=8), env=TreeSearchEnv(SumEnv(), fork_by))
    assert forks(tree)
    assert (TreeSearchEnv.step.call_count, TreeSearchEnv.snapshot.call_count) == (16, 1)


def test_where_steps_are_never_repeated_only_the_first_turn_branches():
    tree, _ = grow(Strategy.preset("treerl", branch_tokens=8), 2, TreeSearchEnv(SumEnv(), "root"))
    assert {node.turn.tool_calls for node in forks(tree)} == {0}
    assert not tree.errors


def test_the_limit_on_tokens_counts_the_part_before_the_cut():
    tree, _ = grow(Strategy.preset("treerl", branch_tokens=4), max_tokens=15)
    assert forks(tree)
    assert {(sum(tree.tokens(leaf)[1]), leaf.turn.ending) for leaf in tree.leaves} == {(15, "token_limit")}


def test_a_segment_ends_at_a_line_if_there_is_one_and_never_inside_a_character():
    def places(pieces):
        return list(Cuts(8).places("", pieces, [0.0] * len(pieces)))

    assert places([*"abc\nefg\nijk\n"] * 2) == [8, 16]
    assert places(["a"] * 25) == [10, 20]
    assert places(["a"] * 9 + ["", "", "é"] + ["a"] * 3) == [12]


def test_a_cut_depends_only_on_what_came_before_it():
    pieces = [*f"ab\ncd <b {{ x }}\n{tool_call('f', a='1')}\nmore text\n```\ncode\n```\nend"]
    whole = list(Cuts(2).places("", pieces, [0.0] * len(pieces)))
    for length in range(1, len(pieces)):
        assert list(Cuts(2).places("", pieces[:length], [0.0] * length)) == [n for n in whole if n < length]


@pytest.mark.parametrize(
    "call",
    [
        tool_call("python", code="a = 1\nb = 2"),
        "<tool_call>\n<function=python>\n<parameter=code>\n1\n</parameter>\n</function>\n</tool_call>",
        '{"name": "python", "parameters": {"code": "1"}}',
        "<|python_tag|>print(1)\nprint(2)",
        '[TOOL_CALLS][{"name": "python"}]',
        "<|tool_call_start|>[python(code='1')]<|tool_call_end|>",
        "```python\nprint(1)\n```",
    ],
)
def test_no_cut_falls_inside_a_call(call):
    calls, start = CallDetector(f"I will run it.\n{call}"), len("I will run it.\n")
    assert [calls.in_call(start + n) for n in range(len(call))] == [False] + [True] * (len(call) - 1)


def test_a_stop_string_that_starts_before_a_cut_still_ends_the_turn():
    tokenizer = tokenizer_of("smollm2")
    plain = type(tokenizer)(tokenizer_object=tokenizer.backend_tokenizer, eos_token=tokenizer.eos_token)
    strategy = replace(Strategy.preset("infotree", 8, initial_rollouts=1, nodes_per_round=7), cuts=Cuts(1))
    policy = ScriptedPolicy(plain, lambda context, _: " 42\nUser: more".removeprefix(context.split("Assistant:")[-1]))
    [tree] = TreeSearch(Agent(policy, ChatFormat(plain)), strategy).grow(EchoEnv(), [0])
    assert any(node.turn.text.endswith("\n") for node in forks(tree))
    assert {tree.transcript(leaf) for leaf in tree.leaves} == {" 42\nUser:"}


def test_a_turn_is_discounted_once_however_often_it_is_cut():
    cut, trees = replace(step(0), observation_ids=(), cut=True), [Tree("whole"), Tree("cut")]
    for tree, cuts in zip(trees, ([], [cut, cut]), strict=True):
        tree.add_rollout(tree.root, [*cuts, step(), *cuts, end(1)])
        tree.add_rollout(tree.root, [end(-1)])
    assert [discounted_returns(tree, 0.5)[0][0] for tree in trees] == [1, 1]
    whole, in_parts = (InheritedCredit(0.5, scale=False).of_nodes(tree) for tree in trees)
    assert in_parts[1:] == pytest.approx([whole[1]] * 3 + [whole[2]] * 3 + [whole[3]])


def test_rules_about_turns_take_a_cut_turn_whole():
    cut, tree = replace(step(0), observation_ids=(), cut=True), Tree("cut")
    failed, good = replace(step(1), observation="Error: no"), replace(step(2), observation="5")
    tree.add_rollout(tree.root, [cut, cut, failed, good, cut, end(1)])
    tree.add_rollout(tree.root, [end(-1)])
    assert Contribution(lambda _: [1.0, -1.0])(tree) == [[0, 0, 0, 2, 1, 1], -1]
    tree.leaves[0].advantage = 1.0
    assert [len(row.trained) for row in rows_of([tree], by_turn=True)] == [3, 1, 2]


def test_treerl_forks_each_chain_before_its_least_likely_tokens():
    tree, _ = grow(Strategy.preset("treerl", 10, branch_tokens=6))
    assert len(tree.root.children) == 2
    for node in map(tree.nodes.__getitem__, tree.root.children):
        chain = [node]
        while chain[-1].children:
            chain.append(tree.nodes[chain[-1].children[0]])
        forked = [after.turn.logprobs[0] for before, after in pairwise(chain) if len(before.children) == 3]
        tokens = [(lp, i) for on in chain for lp, i in zip(on.turn.logprobs, on.turn.widths, strict=True)]
        possible = [logprob for (_, width), (logprob, _) in pairwise(tokens) if width]
        assert len(forked) == 2
        assert min(forked) == min(possible)


def test_treerls_advantage_on_a_worked_tree():
    tree = Tree("worked")
    _, fork, _ = tree.add_rollout(tree.root, [step(), step(), end(1)])
    tree.add_rollout(fork, [step(), end(0)])
    tree.add_rollout(tree.root, [end(-1)])
    shared = (0.5 + 0.5) / math.sqrt(2)  # the root's value is 0, and the fork's 0.5
    expected = [[shared, shared, 1 + 0.5], [shared, shared, -0.5, -0.5], [-2]]
    assert treerl.advantages(tree) == list(map(pytest.approx, expected))


def test_it_is_refused_where_it_can_do_nothing():
    with pytest.raises(ValueError, match="branch_tokens has no effect on the strategy 'flat'"):
        Strategy.preset("flat", branch_tokens=8)


def test_segments_are_trained_in_the_window_that_they_were_sampled_in(tmp_path):
    agent = Agent(ScriptedPolicy(TOKENIZER, think(9)), CHAT, history_turns=1)
    save_trees(
        grown := TreeSearch(agent, Strategy.preset("treerl", branch_tokens=8)).grow(SumEnv(), [0]), tmp_path / "t"
    )
    for tree in (*grown, *load_trees(tmp_path / "t")):
        rows = rows_of([tree])
        assert len(rows) > 2 * len(tree.leaves)
        assert any(node.turn.cut and len(node.children) > 1 for node in tree.nodes)
        for row in rows:
            assert list(row.logprobs) == pytest.approx(
                [logprob_of(row.ids[:n].tolist(), row.ids[n]) for n in row.trained]
            )
        for leaf in tree.leaves:
            windows = [tree.tokens(leaf, nodes)[0] for nodes, _ in tree.views(leaf)]
            assert windows == [list(tokens.ids) for tokens, _ in tree.sequences(leaf)]
