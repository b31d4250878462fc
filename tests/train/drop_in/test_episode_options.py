"""`max_turns`, `history_turns` and `state_key` beside TRL's arguments."""

import pytest

from infotree.search import load_trees
from tests.agents.scripted import logprob_of
from tests.train.drop_in import scripts

pytestmark = pytest.mark.filterwarnings("ignore:You are using 'environment_factory'")


def roll_out(folder, write, rewards=(), **options):
    script = {"environment_factory": scripts.Tally, "train_dataset": scripts.chats("a", "b")}
    if rewards:
        script = {"reward_funcs": list(rewards), "tools": [scripts.halve], "train_dataset": script["train_dataset"]}
    trainer = scripts.make_trainer(folder, script, **{"max_completion_length": 2000} | options)
    with scripts.sampling_with(write):
        [rows] = trainer.roll_out(0)
    return list(load_trees(folder / "trees")), rows


def always_add(context, rng):
    return rng.choice(scripts.ADDS) + scripts.END


def test_the_last_turns_calls_are_run_and_the_episode_is_graded(tmp_path):
    trees, _ = roll_out(tmp_path, always_add, max_turns=3)
    for leaf in (leaf for tree in trees for leaf in tree.leaves):
        assert (leaf.depth, leaf.turn.tool_calls, leaf.turn.ending) == (3, 3, "truncated")
        assert leaf.turn.reward == -abs(int(leaf.turn.observation) - 3) / 4


def sometimes(completions, **_):
    return [None if len(each) % 4 == 1 else len(each) for each in completions]


@pytest.mark.parametrize("strategy", ["flat", "rc-grpo"])
def test_each_turn_is_trained_in_its_window_and_graded_with_the_whole_episode(tmp_path, strategy):
    def write(context, rng):
        return (scripts.tool_call("halve", n=rng.randrange(99)) if rng.random() < 0.8 else "Done.") + scripts.END

    trees, rows = roll_out(tmp_path, write, [sometimes], history_turns=1, strategy=strategy, max_turns=8)
    leaves = [leaf for tree in trees for leaf in tree.leaves]
    assert max(leaf.depth for leaf in leaves) > 3
    assert any(tree.dropped for tree in trees)  # without a reward, and yet among the rows
    assert all(leaf.turn.reward >= 2 * leaf.depth - 1 for leaf in leaves)  # it counts the messages
    for row in rows:
        assert list(row.logprobs) == pytest.approx([logprob_of(row.ids[:n].tolist(), row.ids[n]) for n in row.trained])
    assert max(len(row.ids) for row in rows) < max(len(t.tokens(leaf)[0]) for t in trees for leaf in t.leaves)


def test_a_window_lets_an_episode_outlast_the_models_context(tmp_path):
    options = {"history_turns": 1, "max_turns": 120, "max_completion_length": None, "strategy": "flat"}
    [tree], _ = roll_out(tmp_path, always_add, num_generations=2, per_device_train_batch_size=1, **options)
    assert [leaf.depth for leaf in tree.leaves] == [120, 120]
    assert len(tree.tokens(tree.leaves[0])[0]) > 4096


@pytest.mark.parametrize(("key", "states"), [("observation", int), (lambda env: env.total % 2, lambda n: int(n) % 2)])
def test_equal_states_get_equal_keys(tmp_path, key, states):
    trees, _ = roll_out(tmp_path, always_add, state_key=key, max_turns=3, strategy="gigpo")
    for tree in trees:
        pairs = {(node.key, states(node.turn.observation)) for node in tree.nodes[1:]}
        assert len(pairs) == len(dict(pairs)) == len({state for _, state in pairs}) > 1
        assert None not in dict(pairs)


def test_a_call_past_the_cap_reaches_no_state(tmp_path):
    trees, _ = roll_out(tmp_path, always_add, state_key="observation", max_tool_calling_iterations=1, strategy="gigpo")
    assert {(leaf.turn.ending, leaf.key) for tree in trees for leaf in tree.leaves} == {("truncated", None)}
