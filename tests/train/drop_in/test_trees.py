"""A TRL script on trees: forks, threads, batches, data sets and evaluation."""

import functools
import itertools
import math
import random
import re
import runpy
import signal
import sqlite3
import threading
import time
from contextlib import suppress
from pathlib import Path
from statistics import stdev

import pytest
import torch
from datasets import Dataset, DatasetDict

from infotree import tool_call
from infotree.errors import InfrastructureError
from infotree.search import load_trees
from infotree.search.strategies.estimators import path_credit
from infotree.train.drop_in.rows import RowStream
from tests.train import toys
from tests.train.drop_in import scripts

pytestmark = pytest.mark.filterwarnings("ignore:You are using 'environment_factory'")

TEXTS = Dataset.from_dict({"prompt": list("abcde"), "number": range(5)})
SHORT = {"max_completion_length": 8, "num_generations": 2, "per_device_train_batch_size": 2}


def grow(folder, script, write=None, **options):
    """The trees of a first step, without its update."""
    trainer = scripts.make_trainer(folder, script, **options)
    with scripts.sampling_with(write or scripts.writer(*scripts.ADDS)):
        trainer.roll_out(0)
    return list(load_trees(folder / "trees"))


class Drawn(scripts.Tally):
    def reset(self, **_):
        return super().reset(random.randrange(1000))

    def get_reward(self):
        return sum(self.log) + self.goal


class Locked(Drawn):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class SharesItsLock(Locked):
    shared_attributes = ("lock",)


class NeverAgain(Locked):
    fork_by = "root"


@pytest.mark.parametrize(
    ("factory", "fork_by"), [(Drawn, None), (SharesItsLock, None), (Locked, "replay"), (NeverAgain, "replay")]
)
def test_each_branch_has_the_state_of_its_own_path(tmp_path, factory, fork_by):
    options = {"num_generations": 12, "per_device_train_batch_size": 12, "initial_rollouts": 4}
    script = {"environment_factory": factory, "fork_by": fork_by}
    trees = grow(tmp_path, script, max_completion_length=900, max_tool_calling_iterations=3, **options)

    assert len({tree.prompt for tree in trees}) == 2
    assert any(len(node.children) > 1 for tree in trees for node in tree.nodes[1:]) == (factory is not NeverAgain)
    for tree in trees:
        assert (len(tree.leaves), tree.errors) == (12, [])
        for leaf in tree.leaves:
            ran = "".join(node.turn.text for node in tree.path(leaf) if node.turn.observation)
            added = sum(map(int, re.findall(r'"n": (\d)', ran)))
            assert leaf.turn.reward == added + int(re.search(r"\d+", tree.prompt)[0])


@pytest.mark.parametrize("strategy", ["infotree-pooled", "tree-grpo", "at2po", "xrpo", "rc-grpo", "dps"])
@pytest.mark.slow_after_first
def test_other_strategies_play_a_script(tmp_path, strategy):
    script = {"environment_factory": scripts.Tally, "train_dataset": scripts.chats(*"abcdefgh")}
    trees = grow(tmp_path, script, strategy=strategy, num_generations=12, per_device_train_batch_size=12)
    assert sum(len(tree.leaves) for tree in trees) == 24
    assert any(leaf.advantage for tree in trees for leaf in tree.leaves)
    hinted = [(tree, tree.origin(leaf)) for tree in trees for leaf in tree.leaves if tree.origin(leaf).hint]
    assert hinted or strategy != "rc-grpo"
    decode = scripts.model_and_tokenizer()[1].decode
    assert all(f"Reach 3.\n\n{origin.hint}<|im_end|>" in decode(origin.prompt_ids) for _, origin in hinted)


def test_scaling_by_the_batch_changes_only_the_groups_share_of_a_trees_advantage(tmp_path):
    trees = grow(tmp_path, {"environment_factory": Drawn}, strategy="infotree", scale_rewards="batch")
    spread = stdev(leaf.turn.reward for tree in trees for leaf in tree.leaves) + 1e-4
    for tree in trees:
        group = [(leaf.turn.reward - tree.root.value) / spread for leaf in tree.leaves]
        expected = [(own + path) / 2 for own, path in zip(group, path_credit(tree, 0.7), strict=True)]
        assert [leaf.advantage for leaf in tree.leaves] == pytest.approx(expected)
        assert any(group)


def use_a_signal():
    signal.signal(signal.SIGUSR1, signal.signal(signal.SIGUSR1, signal.SIG_IGN))


def timed() -> str:
    """Needs the main thread."""
    use_a_signal()
    return "done"


def test_a_flat_step_of_single_turns_is_graded_in_one_call(tmp_path):
    batches = []
    script = {"reward_funcs": lambda number, **_: batches.append(number) or number, "train_dataset": TEXTS}
    options = {"strategy": "flat", "shuffle_dataset": False, "max_completion_length": 200}
    scripts.make_trainer(tmp_path, script, **options).roll_out(0)
    assert batches == [[0] * 6 + [1] * 6]
    assert len({len(leaf.turn.ids) for tree in load_trees(tmp_path / "trees") for leaf in tree.leaves}) > 1


def test_tools_and_reward_functions_may_use_signals(tmp_path):
    def reward(completions, **_):
        use_a_signal()
        return [0] * len(completions)

    script = {"reward_funcs": reward, "train_dataset": scripts.chats(*"ab"), "tools": [timed]}
    trees = grow(tmp_path, script, scripts.writer(tool_call("timed")))
    assert {each for tree in trees for node in tree.nodes for each in node.turn.observation.split()} == {"done"}


def test_a_failure_of_a_judge_is_retried_and_is_never_a_reward(tmp_path):
    calls = itertools.count()

    def judge(completions, **_):
        if next(calls) == 0:
            raise InfrastructureError("down")
        return [0.5] * len(completions)

    trees = grow(tmp_path, {"reward_funcs": judge, "train_dataset": TEXTS}, strategy="flat", **SHORT)
    assert [([leaf.turn.reward for leaf in t.leaves], len(t.errors)) for t in trees] == [([0.5, 0.5], 2)] * 2


class Database(scripts.Tally):
    def reset(self, **_):
        self.db = sqlite3.connect(":memory:")

    def add(self, n: int) -> int:
        """Add.

        Args:
            n: How much.
        """
        return self.db.execute("select ?", [n]).fetchone()[0]

    def get_reward(self):
        return 0


def giving(value):
    return {"reward_funcs": lambda completions, **_: [value] * len(completions), "train_dataset": TEXTS}


ONE = scripts.Tally()
CHATS = {"reward_funcs": scripts.length, "train_dataset": scripts.chats(*"ab")}


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (giving("1.0"), r"for row \d must be .* a number"),
        ({"reward_funcs": lambda completions, **_: [1.0], "train_dataset": TEXTS}, "1 values for"),
        ({"reward_funcs": lambda completions, **_: None, "train_dataset": TEXTS}, "must give a list"),
        (giving(1) | {"tools": [timed]}, "Tools need a list of chat messages"),
        (CHATS | {"tools": [timed, scripts.invert]}, "timed cannot run on the thread"),
        (CHATS | {"train_dataset": scripts.chats(*"ab", image=["x", "y"])}, "has an image"),
        (CHATS | {"environment_factory": {"tally": scripts.Tally}}, "environment=None"),
        ({"environment_factory": Locked}, r"Locked\.lock cannot be copied"),
        ({"environment_factory": lambda: ONE}, "new instance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_of_the_script_ends_the_run_and_is_named(tmp_path, script, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grow(tmp_path, script, scripts.writer(tool_call("timed")))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["hang", "outage", "infinity"])
def test_a_completion_that_cannot_be_graded_is_dropped_alone(tmp_path, fault):
    def flaky(number, **_):
        if 1 in number and fault == "hang":
            with suppress(BaseException):  # a grader that swallows the interruption must not give its 0
                time.sleep(60)
        if 1 in number and fault == "outage":
            raise ConnectionError
        return [math.inf if n == 1 and fault == "infinity" else n for n in number]

    script = {"reward_funcs": flaky, "train_dataset": TEXTS.select([1, 2])}
    trees = grow(tmp_path, script, scripts.writer(), step_timeout=0.1, strategy="flat", **SHORT)
    assert sorted(([leaf.turn.reward for leaf in t.leaves], t.dropped) for t in trees) == [([], 2), ([2, 2], 0)]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["reset", "tool", "outage"])
def test_a_call_that_fails_once_changes_no_tree(tmp_path, request, fault):
    faults, after_the_test = [fault], threading.Event()
    request.addfinalizer(after_the_test.set)

    def fail(*names):
        if faults and faults[0] in names:
            if faults.pop() == "outage":
                raise ConnectionError
            after_the_test.wait(60)

    class Flaky(scripts.Tally):
        def reset(self, **row):
            fail("reset")
            return super().reset(**row)

        @functools.wraps(scripts.Tally.add)
        def add(self, n):
            fail("tool", "outage")
            return super().add(n)

    options = SHORT | {"max_completion_length": 200, "step_timeout": 0.3, "strategy": "flat"}
    write = scripts.writer(*scripts.ADDS, share=0.8)
    failed, sound = (grow(tmp_path / name, {"environment_factory": Flaky}, write, **options) for name in "ab")
    assert any(tree.errors for tree in failed)
    assert [list(map(t.tokens, t.leaves)) for t in failed] == [list(map(t.tokens, t.leaves)) for t in sound]


def test_a_sqlite_connection_forks(tmp_path):
    trees = grow(tmp_path, {"environment_factory": Database})
    assert {each for t in trees for node in t.nodes for each in node.turn.observation.split()} == {"1", "2"}


@pytest.mark.parametrize("nothing", [None, math.nan])
def test_a_step_without_any_reward_has_no_gradient(tmp_path, nothing):
    trainer = scripts.make_trainer(tmp_path, giving(nothing), **SHORT)
    (gradient,) = toys.train_for_gradients(trainer)
    assert not gradient.any()
    assert (trainer.state.log_history[0]["reward"], trainer.state.log_history[0]["failures/unrewarded"]) == (None, 4)


def numbered(number, **_):
    return number


def test_an_epoch_has_trls_steps_and_each_data_set_is_evaluated(tmp_path):
    evaluation = DatasetDict(low=TEXTS.select([0, 1]), high=TEXTS.select([4]))
    script = {"reward_funcs": numbered, "train_dataset": TEXTS, "eval_dataset": evaluation}
    options = {"max_steps": -1, "num_train_epochs": 1, "eval_strategy": "epoch", "per_device_eval_batch_size": 4}
    options |= {"dataloader_num_workers": 2, "metric_for_best_model": "high_reward", "save_strategy": "best"}
    trainer = scripts.make_trainer(tmp_path, script, **SHORT | options)
    trainer.train()

    assert (trainer.state.global_step, trainer.state.best_metric) == (2, 4)
    logged = {name: value for entry in trainer.state.log_history for name, value in entry.items()}
    assert (logged["eval_low_reward"], logged["eval_high_rewards/numbered/mean"]) == (0.5, 4)
    assert [len(list(load_trees(tmp_path / "eval" / name))) for name in ("eval_low", "eval_high")] == [2, 1]
    chats = scripts.chats(*"ab", number=[2, 3]).to_iterable_dataset()
    assert trainer.evaluate(eval_dataset=chats)["eval_reward"] == 2.5


def test_remove_unused_columns_hides_them(tmp_path):
    script = {"reward_funcs": lambda completions, **more: ["number" in more] * len(completions), "train_dataset": TEXTS}
    for removes in (True, False):
        trees = grow(tmp_path, script, remove_unused_columns=removes, **SHORT)
        assert {leaf.turn.reward for tree in trees for leaf in tree.leaves} == {0 if removes else 1}


def test_a_stream_gives_each_row_once_a_pass_in_whatever_order_it_is_asked():
    def numbers(places):
        stream = RowStream(TEXTS.to_iterable_dataset(), 10, 2, seed=1)
        return [stream[place]["number"] for place in places]

    forwards = numbers(range(10))
    assert sorted(forwards[:5]) == sorted(forwards[5:]) == [0, 1, 2, 3, 4]
    assert forwards[:5] != forwards[5:]
    assert numbers(range(9, -1, -1)) == forwards[::-1]


def test_a_run_on_a_stream_resumes_with_more_steps(tmp_path):
    def train(folder, steps):
        script = {"reward_funcs": [numbered, said], "train_dataset": TEXTS.to_iterable_dataset()}
        options = {"max_steps": steps, "save_strategy": "steps", "save_steps": 1, "lr_scheduler_type": "constant"}
        trainer = scripts.make_trainer(tmp_path / folder, script, learning_rate=0.1, **SHORT | options)
        trainer.train(resume_from_checkpoint=True)
        return toys.weights(trainer.model), [tree.prompt for tree in load_trees(tmp_path / folder / "trees")]

    def said(completion_ids, **_):
        return [ids[0] for ids in completion_ids]

    early, _ = train("broken", 1)
    (resumed, prompts), (unbroken, same_prompts) = train("broken", 3), train("unbroken", 3)
    assert prompts == same_prompts
    assert sorted(prompts[:5]) == list("abcde")
    assert torch.equal(resumed, unbroken)
    assert not torch.equal(resumed, early)


@pytest.mark.slow
def test_the_example_trains(tmp_path, monkeypatch):
    for part in scripts.model_and_tokenizer():
        part.save_pretrained(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["trl_script.py", "model"])
    example = Path(__file__).parents[3] / "examples" / "trl_script.py"
    assert runpy.run_path(example)["trainer"].state.global_step == 2
    trees = list(load_trees("run/trees"))
    assert [len(tree.leaves) for tree in trees] == [8, 8]
    assert all(set(leaf.turn.reward_parts) == {"correct", "brief"} for tree in trees for leaf in tree.leaves)
    assert len(example.read_text().splitlines()) < 40


@pytest.mark.parametrize("strategy", ["treerl", "infotree"])
@pytest.mark.slow_after_first
def test_a_script_without_tools_branches_inside_its_one_turn(tmp_path, strategy):
    seen = []

    def reward(completion_ids, **_):
        seen.extend(map(tuple, completion_ids))
        return [float(sum(ids) % 2) for ids in completion_ids]

    script = {"reward_funcs": reward, "train_dataset": scripts.chats(*"ab")}
    trainer = scripts.make_trainer(tmp_path, script, strategy=strategy, branch_tokens=6, max_completion_length=30)
    assert toys.train_for_gradients(trainer)[0].norm() > 0
    trees = list(load_trees(tmp_path / "trees"))
    assert all(any(node.turn.cut and len(node.children) > 1 for node in tree.nodes) for tree in trees)
    episodes = {tuple(tree.tokens(leaf)[0][len(tree.prompt_ids) :]): leaf for tree in trees for leaf in tree.leaves}
    assert set(episodes) == set(seen)
    assert all(leaf.turn.reward == sum(ids) % 2 for ids, leaf in episodes.items())
