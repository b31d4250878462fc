import itertools
import json
import os
import signal
import threading

import pytest
import torch
from transformers import TrainerCallback

from infotree import signals
from infotree.errors import DivergedError, InfrastructureError, SandboxError
from infotree.search import load_trees
from infotree.search.records import metrics_file
from infotree.train import script
from infotree.train.outputs.resume_command import resume_command
from infotree.train.rollouts import outages
from infotree.train.trl_seams import row_trainer
from infotree.train.trl_seams.divergence import BadUpdateError
from tests.train import toys

SMALL = {"num_generations": 4, "max_completion_length": 32, "max_steps": 3, "full_determinism": True}


class Troubled(toys.CounterEnv):
    trouble = None  # called at each reset, while a test sets it

    def setup(self, task):
        if Troubled.trouble:
            Troubled.trouble(task)
        super().setup(task)


class At(TrainerCallback):
    """Calls a function at one event of the training loop, when this many steps are finished."""

    def __init__(self, event, step, action):
        def react(args, state, control, **_):
            if state.global_step == step:
                action()

        setattr(self, event, react)


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(outages, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(Troubled, "trouble", None)
    yield
    torch.use_deterministic_algorithms(False)


def make(run, *callbacks, **options):
    evaluates = {"eval_env": Troubled(2)} if "eval_steps" in options else {}
    return toys.make_trainer(run, env=Troubled(), trainer={"callbacks": list(callbacks)} | evaluates, **SMALL | options)


def troubled_from(step, trouble, event="on_step_end"):
    return At(event, step, lambda: setattr(Troubled, "trouble", trouble))


def fail(error):
    def raising(*_):
        raise error

    return raising


def terminate(*_):
    os.kill(os.getpid(), signal.SIGTERM)


def saved(run):
    return sorted(int(path.parent.name.split("-")[1]) for path in run.glob("checkpoint-*/infotree_state.json"))


def logged(run, name="step_time"):
    return [line["step"] for line in metrics_file.read(run) if name in line]


def outcome(trainer, run):
    files = {
        path.name: path.read_text() for path in run.glob("checkpoint-3/*.json") if path.stem.startswith(("arc", "str"))
    }
    assert len(files) == 2
    return toys.weights(trainer.model).tolist(), files, list(load_trees(run / "trees")), logged(run, "eval_reward")


EXACT = {"archive": True, "eval_strategy": "steps", "eval_steps": 2, "num_generations_eval": 1}
EXACT |= {"save_strategy": "steps", "save_steps": 3}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    trainer = make(run := tmp_path_factory.mktemp("unbroken"), **EXACT)
    trainer.train()
    return outcome(trainer, run)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("moment", ["update", "growing", "a bug", "optimiser", "evaluation"])
def test_a_stopped_run_saves_its_last_step_and_resumes_as_an_unbroken_one(tmp_path, monkeypatch, unbroken, moment):
    hang, backward = threading.Event(), row_trainer.backward

    def stop_in_the_update():
        monkeypatch.setattr(row_trainer, "backward", lambda *given: (backward(*given), terminate(), hang.wait(30)))

    callback, step = {
        "update": (At("on_step_end", 1, stop_in_the_update), 1),  # the archive and the scale have seen the batch
        "growing": (troubled_from(1, lambda _: (terminate(), hang.wait(30))), 1),
        "a bug": (troubled_from(1, fail(KeyError("a bug"))), 1),
        "optimiser": (At("on_pre_optimizer_step", 0, terminate), 1),  # too late to stop that step
        "evaluation": (troubled_from(2, terminate), 2),
    }[moment]
    with pytest.raises(KeyError if moment == "a bug" else SystemExit) as raised:
        make(tmp_path, callback, **EXACT).train()
    hang.set()
    assert f"saved in {tmp_path}/checkpoint-{step}" in raised.value.__notes__[-1]
    assert (saved(tmp_path), signal.getsignal(signal.SIGTERM)) == ([step], signal.SIG_DFL)
    monkeypatch.undo()
    Troubled.trouble = None
    trainer = make(tmp_path, **EXACT)
    trainer.train(True)
    assert outcome(trainer, tmp_path) == unbroken
    assert logged(tmp_path) == [0, 1, 2]


@pytest.mark.slow
def test_an_evaluation_that_was_owed_runs_once_and_can_be_the_best(tmp_path):
    options = EXACT | {"max_steps": 2, "save_steps": 2, "load_best_model_at_end": True, "archive": False}
    with pytest.raises(SystemExit):
        make(tmp_path, troubled_from(2, terminate), **options).train()
    Troubled.trouble = None
    for _ in range(2):
        (trainer := make(tmp_path, **options)).train(True)
        assert logged(tmp_path, "eval_reward") == [2]
        assert trainer.state.best_model_checkpoint == str(tmp_path / "checkpoint-2")


@pytest.mark.slow
def test_a_step_in_the_middle_of_a_batch_is_saved_too(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        make(tmp_path, At("on_step_end", 1, lambda: signal.raise_signal(signal.SIGINT)), num_iterations=2).train()
    assert saved(tmp_path) == [1]
    make(tmp_path, num_iterations=2).train(True)
    assert logged(tmp_path) == [0, 1, 2]


@pytest.mark.slow
def test_a_passing_outage_changes_nothing(tmp_path, caplog):
    calls = itertools.count()

    def outage(_):
        if next(calls) < 15:  # two whole tries of two trees, and half of the third
            raise SandboxError("no service")

    (calm := make(tmp_path / "calm")).train()
    (trainer := make(tmp_path / "run", troubled_from(1, outage), tool_threads=1)).train()
    assert torch.equal(toys.weights(trainer.model), toys.weights(calm.model))
    assert [line["failures/regrown"] for line in metrics_file.read(tmp_path / "run")] == [0, 2, 0]
    assert caplog.text.count("Growing it again") == 1


def test_an_outage_that_lasts_saves_the_run(tmp_path):
    with pytest.raises(InfrastructureError, match=r"for 0.05 seconds \(outage_timeout\).*no service"):
        make(tmp_path, troubled_from(1, fail(SandboxError("no service"))), outage_timeout=0.05).train()
    assert saved(tmp_path) == [1]


@pytest.mark.slow
def test_tasks_that_always_fail_do_not_end_the_run_for_ever(tmp_path, caplog):
    Troubled.trouble = lambda task: task.id in "23" and fail(SandboxError("a broken image"))()
    make(tmp_path, shuffle_dataset=False, outage_timeout=0.01).train()
    assert logged(tmp_path) == [0, 1, 2]
    assert "others take their place" in caplog.text


def spoil_gradient(trainer, steps):
    weight = next(trainer.model.parameters())
    weight.register_hook(lambda gradient: gradient * torch.nan if trainer.state.global_step in steps else gradient)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("max_grad_norm", [1.0, 0.0])
def test_a_gradient_that_is_not_finite_is_never_applied(tmp_path, caplog, max_grad_norm):
    seen = []
    options = {"max_steps": 6, "save_strategy": "steps", "save_steps": 1, "save_total_limit": 1, "weight_decay": 0.1}
    trainer = make(tmp_path, max_grad_norm=max_grad_norm, **options)
    trainer.add_callback(At("on_step_end", 1, lambda: seen.append(toys.weights(trainer.model))))
    spoil_gradient(trainer, {1, 2, 3})
    with pytest.raises(BadUpdateError, match="3 steps in a row"):
        trainer.train()
    assert torch.equal(toys.weights(trainer.model), seen[0])
    assert saved(tmp_path) == [1, 2, 3]  # the one from before the trouble outlives the limit
    assert "gradient of step 2 is not finite" in caplog.text


@pytest.mark.slow
def test_training_goes_on_after_a_skipped_step(tmp_path):
    spoil_gradient(trainer := make(tmp_path, max_steps=6), {0, 1, 3, 4})
    trainer.train()
    assert toys.weights(trainer.model).isfinite().all()
    assert logged(tmp_path, "failures/update") == [0, 1, 3, 4]


@pytest.mark.slow
def test_weights_that_the_optimiser_overflows_are_never_saved(tmp_path):
    trainer = toys.make_trainer(tmp_path, toys.make_model(toys.make_tokenizer()).half(), optim="adamw_torch", **SMALL)
    with pytest.raises(DivergedError, match="overflow in step 1"):
        trainer.train()
    with pytest.raises(DivergedError):
        trainer.save_model()
    assert not list(tmp_path.rglob("*.safetensors"))


def flags(folder, more=""):
    common = f"--model_name_or_path {folder}/model --env {__name__}:Troubled --output_dir {folder}/run --max_steps 3"
    return f"{common} --prompts_per_step 2 --num_generations 4 --max_completion_length 32 --use_cpu {more}".split()


@pytest.mark.slow
def test_the_command_stops_at_an_absurd_rate_and_keeps_the_good_weights(tmp_path):
    toys.save_model(tmp_path / "model")
    with pytest.raises(SystemExit, match=r"(?s)Step 2 would have moved the weights.*saved in .*checkpoint-1"):
        script.main(flags(tmp_path, "--learning_rate 1e30 --warmup_steps 1"))
    assert not (tmp_path / "run/model.safetensors").exists()
    assert (tmp_path / "run/checkpoint-1/model.safetensors").read_bytes() == (
        tmp_path / "model/model.safetensors"
    ).read_bytes()


@pytest.mark.slow
def test_ctrl_c_prints_the_command_that_resumes(tmp_path, capsys):
    toys.save_model(tmp_path / "model")
    Troubled.trouble = lambda _: any(tmp_path.glob("run/trees/*")) and os.kill(os.getpid(), signal.SIGINT)
    with pytest.raises(SystemExit) as raised:
        script.main(flags(tmp_path))
    Troubled.trouble, words = None, capsys.readouterr().err.splitlines()[-1].split()
    assert (raised.value.code, words[:2], saved(tmp_path / "run")) == (130, ["infotree", "train"], [1])
    script.main(words[2:])
    assert logged(tmp_path / "run") == [0, 1, 2]


@pytest.mark.slow
def test_resuming_notices_other_arguments_and_other_weights(tmp_path, caplog):
    toys.save_model(tmp_path / "model")
    script.main(flags(tmp_path, "--use_peft --max_steps 1"))
    script.main(flags(tmp_path, "--use_peft --max_steps 2 --resume_from_checkpoint true"))
    assert "changes since" not in caplog.text
    script.main(flags(tmp_path, "--use_peft --resume_from_checkpoint true --max_tool_calls 9"))
    assert "max_tool_calls was 5 and is now 9" in caplog.text
    toys.make_model(toys.make_tokenizer(), "llama", seed=1).save_pretrained(tmp_path / "model")
    with pytest.raises(SystemExit, match="adapter that was trained on other weights"):
        script.main(flags(tmp_path, "--use_peft --max_steps 4 --resume_from_checkpoint true"))
    assert json.loads((tmp_path / "run/checkpoint-3/infotree_state.json").read_text())["frozen"]


@pytest.mark.slow
def test_resuming_notices_another_reference_model(tmp_path, caplog):
    toys.save_model(tmp_path / "model")
    script.main(flags(tmp_path, "--beta 0.1 --max_steps 1"))
    toys.make_model(toys.make_tokenizer(), "llama", seed=1).save_pretrained(tmp_path / "model")
    script.main(flags(tmp_path, "--beta 0.1 --max_steps 2 --resume_from_checkpoint true"))
    assert "KL penalty's reference, have other weights" in caplog.text


def test_the_command_that_resumes_replaces_the_old_flag_and_shows_no_key():
    flags = ["--resume_from_checkpoint", "run/checkpoint-2", "--data", "a b.csv", "--resume-from-checkpoint=x"]
    assert resume_command(flags) == "infotree train --data 'a b.csv' --resume_from_checkpoint true"
    for secret in (["--hub_token", "s3"], ["--env_kwargs", '{"api_key": "s3"}'], ['--env_kwargs={"api_key": "s3"}']):
        assert "s3" not in resume_command(secret)


def test_a_signal_waits_for_a_block_that_allows_it_and_leaves_other_handlers_alone():
    reached = []
    with pytest.raises(signals.Terminated) as raised, signals.deferred():  # noqa: PT012
        terminate()
        reached.append("deferred")
        with signals.allowed():
            reached.append("allowed")
    assert (reached, raised.value.code) == (["deferred"], 143)

    before = signal.signal(signal.SIGTERM, lambda *_: reached.append("its own"))
    try:
        with signals.deferred(), signals.allowed():
            terminate()
    finally:
        signal.signal(signal.SIGTERM, before)
    assert reached[-1] == "its own"
