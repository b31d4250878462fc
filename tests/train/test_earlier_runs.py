"""Training in a folder that another run has used, afresh or by resuming."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from infotree.search import load_trees
from infotree.search.records import metrics_file
from infotree.train import script
from tests.train import toys


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = f"--model_name_or_path {toys.save_model('model')} --env Toy/Counter-v0 --output_dir run --use_cpu"
    usual += " --prompts_per_step 2 --num_generations 4 --max_completion_length 40 --learning_rate 0.01"
    usual += " --max_steps 1 --logging_steps 1 --disable_tqdm true"
    return lambda flags="": script.main([*usual.split(), *flags.split()])


def weights(folder):
    return toys.weights(AutoModelForCausalLM.from_pretrained(folder))


def test_a_new_run_keeps_the_old_one_apart_and_whole(train, tmp_path, capsys):
    run, evaluating = tmp_path / "run", "--eval_env Toy/Counter-v0 --num_generations_eval 1"
    train(f"--use_peft --max_steps 2 {evaluating} --eval_on_start --eval_strategy steps --eval_steps 2")
    assert "% at step 0, " in capsys.readouterr().out
    mine = [run / name for name in ("notes.txt", "adapter_env.py", "tokenizer.py", "model_b.safetensors")]
    for path in mine:
        path.write_text("mine")
    old_weights, old_figures = weights(run), list(metrics_file.read(run))
    train()

    assert torch.equal(weights(run / "_replaced-1"), old_weights)
    assert list(metrics_file.read(run / "trees/replaced-1/figures")) == old_figures
    assert (run / "_replaced-1/checkpoint-2").is_dir()
    assert [path.name for path in run.glob("checkpoint-*")] == ["checkpoint-1"]
    assert not [*set(run.glob("adapter_*")) - set(mine), *run.glob("eval/*.jsonl")]
    assert [(line["step"], metrics_file.is_evaluation(line)) for line in metrics_file.read(run)] == [(0, False)]
    assert all(path.is_file() for path in mine)


@pytest.mark.parametrize("source", ["run", "run/checkpoint-1"])
@pytest.mark.slow_after_first
def test_the_folder_that_the_model_came_from_stays(train, tmp_path, source):
    train()
    train(f"--model_name_or_path {source} --use_peft --save_strategy no")
    assert (tmp_path / source / "model.safetensors").is_file()
    assert len(list(tmp_path.glob("run/_replaced-*"))) == 1


@pytest.mark.slow
def test_the_trainers_own_evaluation_before_training_stays(tmp_path):
    for tasks in (3, 2):
        trainer = toys.make_trainer(tmp_path, max_steps=1, trainer={"eval_env": toys.CounterEnv(data=tasks)})
        trainer.evaluate()
        trainer.train()
    assert [metrics_file.is_evaluation(line) for line in metrics_file.read(tmp_path)] == [True, False]
    assert len(list(load_trees(tmp_path / "eval"))) == 2


def test_resuming_follows_a_longer_schedule_and_names_what_has_changed(train, tmp_path, caplog, capsys):
    train()
    train("--max_steps 2 --resume_from_checkpoint true")
    assert "Resuming from run/checkpoint-1." in capsys.readouterr().out
    assert not [message for message in caplog.messages if "resum" in message]
    assert not torch.equal(weights("run/checkpoint-1"), weights("run/checkpoint-2"))

    train(f"--max_steps 3 --resume_from_checkpoint true --learning_rate 0.5 --env {__name__}:Other")
    assert "keeps its checkpoint's learning_rate of 0.01, so 0.5 is ignored" in caplog.text
    assert "trained on Counter, but resumes on Other" in caplog.text
    assert not list(tmp_path.glob("run/_replaced-*"))


def test_another_environment_is_named_when_trees_serve_several_steps(train, caplog):
    train("--max_steps 2 --num_iterations 2")
    train(f"--max_steps 4 --num_iterations 2 --resume_from_checkpoint true --env {__name__}:Other")
    assert "trained on Counter, but resumes on Other" in caplog.text


class Other(toys.CounterEnv):
    pass
