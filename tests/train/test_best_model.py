"""Keeping the best evaluated model. Evaluation pays what each test scripts for its step."""

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import EarlyStoppingCallback, TrainerCallback

from infotree.train import InfoTreeTrainer
from tests.train import toys
from tests.train.server import stand_in
from tests.vllm import tiny

SMALL = {"strategy": "flat", "num_generations": 4, "max_completion_length": 8, "entropy_coef": 0.01, "max_steps": 4}
SMALL |= {"eval_strategy": "steps", "eval_steps": 1, "num_generations_eval": 1, "save_strategy": "steps"}
BEST_AT_2 = {0: 0.0, 1: 0.5, 2: 0.9, 3: 0.2, 4: 0.1}


class Scripted(TrainerCallback):
    """Gives an environment that pays `rewards[step]`, and keeps the weights of each step."""

    def __init__(self, rewards):
        self.weights, self.step = {}, 0

        class Paying(toys.CounterEnv):
            cutoff_reward = property(lambda _: rewards[self.step])
            win_reward = 2.0  # never reached, so that only the reward tells

            def grade(self, task, answer):
                return self.cutoff_reward

        self.env = Paying(8)

    def on_step_end(self, args, state, control, model, **_):
        self.step, self.weights[state.global_step] = state.global_step, toys.weights(model)


def run(folder, rewards=BEST_AT_2, resume=None, callbacks=(), model=None, peft=None, **options):
    scripted = Scripted(rewards)
    arguments = {"eval_env": scripted.env, "callbacks": [scripted, *callbacks], "peft_config": peft}
    trainer = toys.make_trainer(folder, model, trainer=arguments, **SMALL | options)
    trainer.train(resume)
    return trainer, scripted.weights


def steps_with(trainer, weights):
    return [step for step, each in weights.items() if torch.equal(each, toys.weights(trainer.model))]


def saved(folder):
    return sorted(int(path.name.partition("-")[2]) for path in folder.glob("checkpoint-*"))


def test_the_best_is_loaded_though_it_falls_between_two_save_steps(tmp_path, caplog, capsys):
    trainer, weights = run(tmp_path, load_best_model_at_end=True)
    assert steps_with(trainer, weights) == [2]
    assert saved(tmp_path) == [1, 2, 4]
    assert f"Loaded the best model, {tmp_path / 'checkpoint-2'}." in capsys.readouterr().out
    assert caplog.text.count("eval_reward fell from 0.9 at step 2 to 0.2 at step 3") == 1
    assert "ended far below" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "best", "kept"),
    [
        ({"save_strategy": "best"}, 2, [1, 2]),
        ({"save_steps": 1, "save_total_limit": 2}, 2, [2, 4]),
        ({"save_steps": 1, "save_total_limit": 1}, 2, [2]),
        ({"metric_for_best_model": "eval_reward", "greater_is_better": False, "max_steps": 3}, 3, [1, 3]),
        ({"steps_per_generation": 2, "eval_steps": 2, "save_steps": 4}, 2, [2, 4]),
        ({"peft": LoraConfig(r=2, target_modules=["q_proj", "v_proj"]), "beta": 0.1}, 2, [1, 2, 4]),
    ],
)
def test_the_options_for_the_best_model(tmp_path, options, best, kept):
    trainer, weights = run(tmp_path, load_best_model_at_end=True, **options)
    assert steps_with(trainer, weights) == [best]
    assert saved(tmp_path) == kept


@pytest.mark.slow
def test_experts_which_files_name_otherwise_come_back_on_resuming_and_as_the_best(tmp_path):
    first, second = (toys.make_model(toys.make_tokenizer(), "mixtral") for _ in range(2))
    trainer, weights = run(tmp_path, model=first, load_best_model_at_end=True, max_steps=3)
    assert steps_with(trainer, weights) == [2]
    _, resumed = run(tmp_path, model=second, resume=str(tmp_path / "checkpoint-2"), max_steps=3)
    assert torch.equal(resumed[3], weights[3])


@pytest.mark.slow
def test_a_resumed_run_remembers_the_best_its_patience_and_its_warnings(tmp_path, caplog):
    options = {"load_best_model_at_end": True, "save_steps": 1, "restore_callback_states_from_checkpoint": True}
    _, weights = run(tmp_path, callbacks=[EarlyStoppingCallback(2)], max_steps=3, **options)
    trainer, later = run(tmp_path, resume=True, callbacks=[EarlyStoppingCallback(2)], max_steps=9, **options)
    assert list(later) == [4]
    assert steps_with(trainer, weights | later) == [2]
    assert caplog.text.count("may have collapsed") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"save_strategy": "best"}, "The best model is in {folder}/checkpoint-2."),
        ({"save_strategy": "no"}, "No checkpoint of step 2 was kept. To end a run on its best evaluated model, set"),
        ({"load_best_model_at_end": True, "eval_on_start": True}, "The best model is the one that the run started"),
    ],
)
def test_a_run_that_ends_far_below_its_best_says_where_that_is(tmp_path, caplog, options, words):
    run(tmp_path, BEST_AT_2 | {0: 0.99, 2: 0.6}, max_steps=3, **options)
    assert words.format(folder=tmp_path) in caplog.messages[-1]


@pytest.mark.slow
def test_a_server_evaluates_the_best_weights_after_training_and_the_trees_name_them(tmp_path):
    model, scripted = toys.save_model(tmp_path / "model"), Scripted(BEST_AT_2)
    arguments = {"eval_env": scripted.env, "callbacks": [scripted]}
    with stand_in.without_vllm(), stand_in.serving(model) as server:
        options = SMALL | {"load_best_model_at_end": True, "max_steps": 3}
        trainer = stand_in.make_trainer(tmp_path, model, server.url, trainer=arguments, **options)
        trainer.train()
        trainer.evaluate()
    assert tiny.versions(tmp_path, model, [3], "eval") == [2]


def test_named_evaluation_sets_need_a_metric_that_names_one(tmp_path):
    rows = Dataset.from_dict({"prompt": ["a"]})
    args = toys.make_config(tmp_path, eval_strategy="steps", save_strategy="best")
    with pytest.raises(ValueError, match="easy_reward, hard_reward"):
        InfoTreeTrainer("never-loaded", lambda **_: [0.0], args, rows, {"easy": rows, "hard": rows})
