"""The archive through the real trainer: it finds rare wins, and teaches nothing that is not so."""

import json

import pytest
import torch

from infotree import Task, ToolEnv, tool, tool_call
from infotree.envs.tools import PythonTool
from infotree.errors import InfrastructureError
from infotree.search import load_trees
from infotree.search.archive import store
from infotree.train.packing.rows import rows_of
from tests.train import toys
from tests.train.archive.locks import KeyedLock, Lock, archive_trainer, column, imitated
from tests.train.drop_in import scripts
from tests.train.test_direction import Choice, Gamble, Roads, chance_of_x, trainer_of


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (KeyedLock, {}),
        (Lock, {"history_turns": 1}),
        (KeyedLock, {"strategy": "infotree-unbiased", "fork_by": "replay"}),
        (KeyedLock, {"strategy": "infotree-graph", "steps_per_generation": 2, "max_steps": 90}),
    ],
)
@pytest.mark.slow
def test_it_learns_a_lock_that_is_won_once_in_15000_tries(tmp_path, env, options):
    trainer = archive_trainer(tmp_path, env, **{"max_steps": 70, "learning_rate": 0.1} | options)
    trainer.train()
    assert chance_of_x(trainer) > 0.9
    assert set(imitated(tmp_path)) == {"x" * 8}


@pytest.mark.slow
def test_without_it_that_lock_teaches_nothing(tmp_path):
    (trainer := archive_trainer(tmp_path, KeyedLock, archive=False, max_steps=70, learning_rate=0.1)).train()
    assert chance_of_x(trainer) == pytest.approx(0.3)


def test_restarts_count_as_tokens_and_never_as_successes(tmp_path):
    archive_trainer(tmp_path, KeyedLock(4), max_steps=10, learning_rate=0.0).train()
    trees = list(load_trees(tmp_path / "trees"))
    assert any(tree.restart_turns and any(leaf.turn.is_win for leaf in tree.leaves) for tree in trees)
    for step in range(10):
        own = [tree for tree in trees if tree.step == step]
        wins = [leaf.turn.is_win for tree in own if tree.restart_turns is None for leaf in tree.leaves]
        assert column(tmp_path, "success_rate")[step] == sum(wins) / len(wins)
        assert column(tmp_path, "tokens/sampled")[step] == sum(len(n.turn.ids) for tree in own for n in tree.nodes)
        assert column(tmp_path, "archive/restarts")[step] == 4 - len(wins) / 4 <= 2
    assert sum(column(tmp_path, "tokens/imitated")) == 2 * sum(map(len, imitated(tmp_path))) > 0
    assert sum(column(tmp_path, "tokens/replayed")) > sum(column(tmp_path, "tokens/imitated"))


def demonstrations(folder, *episodes, task="seed-1000000"):
    lines = [{"task_id": task, "messages": [{"role": "assistant", "content": c} for c in each]} for each in episodes]
    (path := folder / "expert.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def test_an_imitated_turn_has_the_gradient_of_an_advantage_of_one(tmp_path):
    options = {"demonstrations": demonstrations(tmp_path, "x" * 8), "max_grad_norm": 0.0}
    trainer = archive_trainer(tmp_path, Lock, 0.01, **options)
    [gradient] = toys.train_for_gradients(trainer)
    tokens = column(tmp_path, "tokens/sampled")[0] + 16
    # The log-probability of x rises with its own logit by 1 - p, in each of the 8 turns. Nothing else has an advantage.
    assert gradient.view(5, 32)[2, 1].item() == pytest.approx(-8 * 0.99 / tokens, rel=1e-3)


@pytest.mark.slow
def test_loops_are_cut_out_of_a_win(tmp_path):
    archive_trainer(tmp_path, KeyedLock(5, forgiving=True), 0.4, max_steps=4, learning_rate=0.0).train()
    wins = [leaf for tree in load_trees(tmp_path / "trees") for leaf in tree.leaves if leaf.turn.is_win]
    assert max(leaf.depth for leaf in wins) > 5
    assert set(imitated(tmp_path)) == {"x" * 5}


@pytest.mark.slow
def test_a_win_is_kept_whole_if_the_key_hides_what_its_loops_did(tmp_path):
    env = Lock(5, forgiving=True)
    archive_trainer(tmp_path, env, 0.4, max_steps=4, learning_rate=0.0, state_key="observation").train()
    assert imitated(tmp_path)
    assert all(episode.endswith("x" * 5) for episode in imitated(tmp_path))
    assert sum(column(tmp_path, "archive/rejected")) > 0


class Lottery(Choice):
    def step(self, action):
        return self.paying(0.1, 1, 0)


def test_a_lucky_win_is_not_taught(tmp_path):
    archive_trainer(tmp_path, Lottery, max_steps=8).train()
    assert sum(column(tmp_path, "archive/rejected")) > 3
    assert imitated(tmp_path) == []


class OneEasyTask(Choice):
    def reset(self, *, seed=None, options=None):
        self.is_easy = seed == 1_000_000
        return super().reset(seed=seed)

    def step(self, action):
        return self.paying(self.is_easy and action == "x", 1, 0)


def test_a_task_that_the_policy_wins_unaided_is_no_longer_imitated(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "IMITATIONS_PER_TEST", 2)
    options = {"demonstrations": demonstrations(tmp_path, "xx"), "shuffle_dataset": True, "train_seeds": 10_000}
    archive_trainer(tmp_path, OneEasyTask(), 0.999, max_steps=6, **options).train()
    assert [count > 0 for count in column(tmp_path, "tokens/imitated")] == [True, True, False, False, False, False]
    tests = [(t.step, t.restart_turns) for t in load_trees(tmp_path / "trees") if t.task_id == "seed-1000000"]
    assert tests == [(2, 0)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "start", "prompts", "steps"), [(Roads, 0.5, 16, 70), (Gamble, 0.5, 4, 40), (Gamble, 0.08, 4, 80)]
)
def test_the_better_road_and_the_better_gamble_are_still_learnt(env, start, prompts, steps, tmp_path):
    trainer = trainer_of(tmp_path, env, start, prompts_per_step=prompts, max_steps=steps, archive=True)
    trainer.train()
    assert chance_of_x(trainer) > 0.9


class Jackpot(Choice):
    """x pays 100 with a chance of 0.05, which most trees miss. y pays 1."""

    def step(self, action):
        return self.paying(0.05, 100, 0) if action == "x" else self.paying(1, 1, 0)


@pytest.mark.slow
def test_a_sure_win_is_not_taught_over_a_rare_larger_one(tmp_path):
    (trainer := trainer_of(tmp_path, Jackpot, 0.8, prompts_per_step=4, max_steps=100, archive=True)).train()
    assert chance_of_x(trainer) > 0.9


class Tips(KeyedLock):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + (action == "y"), *rest


@pytest.mark.slow
def test_loops_that_earn_something_stay(tmp_path):
    (trainer := archive_trainer(tmp_path, Tips(5, forgiving=True), 0.4, max_steps=3, learning_rate=0.0)).train()
    wins = trainer._archive.archive.wins.values()
    assert max(win.total_reward for win in wins) > 1
    assert all(win.total_reward == 1 + sum(move.text == "y" for move in win.start.forced) for win in wins)


class Safe(ToolEnv):
    def load_tasks(self):
        return [Task(id=str(n), prompt="What is the code?") for n in range(4)]

    def setup(self, task):
        self.code = str(self.np_random.integers(1000, 9999))

    @tool
    def look(self) -> str:
        """Read the code."""
        return f"code={self.code}"

    def state_key(self):
        return self.code

    def grade(self, task, answer):
        return answer == self.code


def test_a_look_up_is_never_cut_out_of_a_win(tmp_path):
    def write(context, rng):
        known = context.partition("code=")[2][:4]
        return (known or (tool_call("look") if rng.random() < 0.15 else "0")) + scripts.END

    trainer = scripts.make_trainer(tmp_path, {"env": Safe()}, archive=True, strategy="flat")
    with scripts.sampling_with(write):
        for batch in range(3):
            trainer.state.global_step = batch
            trainer.roll_out(batch)
    assert imitated(tmp_path)
    assert all(episode.startswith(tool_call("look")) for episode in imitated(tmp_path))


def test_a_full_table_of_states_takes_new_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_STATES", 8)
    trainer, tables = archive_trainer(tmp_path, Lock(99, forgiving=True), prompts_per_step=2), []
    for batch in range(2):
        trainer.roll_out(batch)
        tables.append(set(next(iter(trainer._archive.archive.unsolved.values())).states))
    assert len(tables[1] - tables[0]) > 1


class Outage(Lock):
    is_down = False

    def step(self, action):
        if Outage.is_down and action == "x":
            raise InfrastructureError("the test's own failure")
        return super().step(action)


@pytest.mark.slow
def test_demonstrations_outlast_an_outage_and_a_resume(tmp_path, monkeypatch, caplog):
    options = {"demonstrations": demonstrations(tmp_path, "xx"), "save_strategy": "steps", "save_steps": 1}
    with monkeypatch.context() as patch:
        patch.setattr(Outage, "is_down", True)
        archive_trainer(tmp_path, Outage(2), 0.01, **options).train()
    assert imitated(tmp_path) == []
    archive_trainer(tmp_path, Outage(2), 0.01, max_steps=2, **options).train(True)
    assert imitated(tmp_path) == ["xx"]
    assert "do not win" not in caplog.text


def test_a_demonstration_that_sampling_would_cut_off_loses(tmp_path, caplog):
    path = demonstrations(tmp_path, ["y" * 300])
    archive_trainer(tmp_path, Gamble, 0.99, demonstrations=path).train()
    assert "1 of 1 demonstrations do not win" in caplog.text


class Payments(Lock):
    fork_by, steps = "root", 0

    def step(self, action):
        Payments.steps += 1
        return super().step(action)


def test_steps_that_must_not_be_repeated_never_are(tmp_path, caplog):
    archive_trainer(tmp_path, lambda: Payments(2), max_steps=3).train()
    assert Payments.steps == sum(column(tmp_path, "turns/sampled"))
    assert caplog.text.count("The archive keeps nothing") == 1
    with pytest.raises(ValueError, match=r'line 1: .* has fork_by = "root"'):
        archive_trainer(tmp_path, Payments, demonstrations=demonstrations(tmp_path, "xx"))


@pytest.mark.slow
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    options = {"max_steps": 10, "save_strategy": "steps", "save_steps": 5, "full_determinism": True}
    (whole := archive_trainer(tmp_path, KeyedLock(4), **options)).train()
    last, saved = ((tmp_path / f"checkpoint-{step}/archive.json").read_text() for step in (10, 5))
    assert json.loads(saved)["unsolved"]
    assert json.loads(saved)["wins"]
    before = imitated(tmp_path)
    (resumed := archive_trainer(tmp_path, KeyedLock(4), **options)).train(str(tmp_path / "checkpoint-5"))
    assert torch.equal(toys.weights(resumed.model), toys.weights(whole.model))
    assert (tmp_path / "checkpoint-10/archive.json").read_text() == last
    assert imitated(tmp_path) == before


@pytest.mark.slow
def test_it_stays_within_its_bounds_and_gives_a_hopeless_task_up(tmp_path, monkeypatch):
    for name, bound in {"MOST_UNSOLVED": 4, "MOST_STATES": 5, "MOST_RESTARTS": 2}.items():
        monkeypatch.setattr(store, name, bound)
    (trainer := archive_trainer(tmp_path, Lock(99, forgiving=True), max_steps=5)).train()
    assert max(column(tmp_path, "archive/unsolved")) == 4
    assert {len(task.states) for task in trainer._archive.archive.unsolved.values()} == {5}
    restarted = [tree.task_id for tree in load_trees(tmp_path / "trees") if tree.restart_turns is not None]
    assert max(map(restarted.count, restarted)) == 2


class Tower(PythonTool):
    """A counter in a real sandbox must reach 4 exactly."""

    def load_tasks(self):
        return [Task(id=str(n), prompt="Count.") for n in range(2)]

    def setup(self, task):
        self.sandbox.run("python", "n = 0", 10)

    def grade(self, task, answer):
        return self.sandbox.run("python", "print(n)", 10).output.strip() == "4"


@pytest.mark.slow
def test_a_restart_rebuilds_a_real_sandbox(tmp_path):
    def write(context, rng):
        return (tool_call("python", code="n += 1; n") if rng.random() < 0.45 else "Done.") + scripts.END

    env = {"env": Tower(executor="local", max_tool_calls=9)}
    options = {"archive": True, "strategy": "flat", "max_steps": 10, "max_completion_length": 2000}
    trainer = scripts.make_trainer(tmp_path, env, num_generations=3, per_device_train_batch_size=3, **options)
    with scripts.sampling_with(write):
        for batch in range(10):
            trainer.state.global_step = batch
            trainer.roll_out(batch)
    restarts = [tree for tree in load_trees(tmp_path / "trees") if tree.restart_turns]
    steps = [
        (tree.restart_turns + n.depth, n.turn.observation) for tree in restarts for n in tree.nodes[1:] if n.children
    ]
    assert steps
    assert all(observation.strip() == str(calls) for calls, observation in steps)
    assert {leaf.depth for tree in load_trees(tmp_path / "imitated") for leaf in tree.leaves} == {5}


@pytest.mark.filterwarnings("ignore:You are using 'environment_factory'")
def test_it_works_with_trls_arguments(tmp_path):
    def write(context, rng):
        return (scripts.ADDS[0] if rng.random() < 0.4 else "Done.") + scripts.END

    def nothing(environments, log_metric, **_):
        for each in environments:
            log_metric("accuracy", each.total == 3)
        return [0.0] * len(environments)

    script = {"environment_factory": scripts.Tally, "train_dataset": scripts.chats("a", "b", "c", "d")}
    script["reward_funcs"] = nothing
    trainer = scripts.make_trainer(tmp_path, script, archive=True, win_reward=0, max_completion_length=2000)
    with scripts.sampling_with(write):
        for batch in range(5):
            trainer.state.global_step = batch
            trainer.roll_out(batch)
    assert trainer._metrics["train"]["accuracy"] == pytest.approx(trainer._metrics["train"]["success_rate"])
    assert any(trainer._metrics["train"]["archive/restarts_won"])
    trees = list(load_trees(tmp_path / "imitated"))
    assert {(leaf.depth, leaf.turn.reward) for tree in trees for leaf in tree.leaves} == {(4, 0)}
    assert all(row.advantage == 1 for row in rows_of(trees))
    assert any(tree.restart_turns and tree.leaves for tree in load_trees(tmp_path / "trees"))
