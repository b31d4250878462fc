import json
import threading
import time
from contextlib import nullcontext

import pytest
import torch
from datasets import Dataset
from transformers import TrainerCallback

from infotree.search.records import metrics_file
from infotree.train import InfoTreeTrainer
from tests.train import toys
from tests.train.server.stand_in import make_trainer
from tests.vllm import tiny

SERVER = {"use_vllm": True, "vllm_mode": "server", "vllm_server_base_url": "http://127.0.0.1:1"}


def figure(run, name):
    return [line[name] for line in metrics_file.read(run) if name in line]


def test_the_next_trees_grow_during_the_update_from_the_weights_before_it(server, model, tmp_path):
    updating, sampled_meanwhile, set_ups = threading.Event(), threading.Event(), []

    class Waiting(toys.CounterEnv):
        def setup(self, task):
            super().setup(task)
            set_ups.append(task.id)

        def grade(self, task, answer):
            if len(set_ups) > 2:  # the second generation cannot end before the first update, nor that before this
                assert updating.wait(60)
                sampled_meanwhile.set()
            return super().grade(task, answer)

    class Meeting(TrainerCallback):
        def on_pre_optimizer_step(self, *_, processing_class, **__):
            processing_class("ab", truncation=True, max_length=1)
            assert trainer.chat._tokenizer.backend_tokenizer.truncation is None
            updating.set()
            assert sampled_meanwhile.wait(60)

    trainer = make_trainer(tmp_path, model, server.url, Waiting(), {"callbacks": [Meeting()]}, async_steps=1)
    trainer.train()
    assert tiny.versions(tmp_path, model, range(3)) == [0, 0, 1]
    assert figure(tmp_path, "sampler/staleness") == [0, 1, 1]
    assert [gap > 0.01 for gap in figure(tmp_path, "sampler/gap")] == [False, True, True]
    assert len(set_ups) == 6  # nothing is sampled for a step that will not come
    first_lines = [path.read_text().splitlines()[0] for path in sorted(tmp_path.glob("trees/*.jsonl"))]
    assert [json.loads(line)["format_version"] for line in first_lines] == [1, 2, 2]


@pytest.mark.slow
def test_the_gradient_weighs_each_token_by_its_present_over_its_sampled_probability(server, model, tmp_path):
    options = {"async_steps": 1, "max_steps": 2, "entropy_coef": 0.0, "max_grad_norm": 0.0, "num_generations": 8}
    trainer = make_trainer(tmp_path, model, server.url, vllm_importance_sampling_clip_max=1.2, **options)
    ours = toys.train_for_gradients(trainer)[1]

    def gradient(weigh):
        present, terms = tiny.load(model), []  # the checkpoint's config has gained a padding token, with no gradient
        present.load_state_dict(tiny.load(tmp_path / "checkpoint-1").state_dict())
        for tree in tiny.trees_of(tmp_path / "trees", 1):
            for leaf in tree.leaves:
                ids, sampled, logprobs = map(torch.tensor, tree.tokens(leaf))
                now = present(ids[None]).logits[0, :-1].log_softmax(-1)[range(len(ids) - 1), ids[1:]]
                terms.append((-leaf.advantage * weigh((now.detach() - logprobs[1:]).exp()) * now)[sampled[1:]])
        return torch.cat(
            [each.flatten() for each in torch.autograd.grad(torch.cat(terms).mean(), [*present.parameters()])]
        )

    torch.testing.assert_close(ours, gradient(lambda ratios: ratios.clamp(max=1.2)), atol=1e-5, rtol=1e-3)
    assert (ours - gradient(torch.ones_like)).norm() > 0.05 * ours.norm()


@pytest.mark.slow
def test_evaluation_has_the_present_weights_and_several_updates_may_share_a_generation(server, model, tmp_path):
    options = {"async_steps": 1, "max_steps": 6, "num_iterations": 2, "eval_strategy": "steps", "eval_steps": 1}
    evaluation = {"eval_env": "Toy/Counter-v0"}
    make_trainer(tmp_path, model, server.url, trainer=evaluation, num_generations_eval=1, **options).train()
    assert tiny.versions(tmp_path, model, [0, 2, 4]) == [0, 0, 2]
    assert tiny.versions(tmp_path, model, [2, 4, 6], "eval") == [2, 4, 6]
    assert figure(tmp_path, "sampler/staleness") == [0, 1, 2, 3, 2, 3]


@pytest.mark.slow
def test_a_resumed_run_has_the_same_tasks_and_its_learner_sees_each_once(server, model, tmp_path):
    def outcome():
        tasks = [[(tree.task_id, tree.seed) for tree in tiny.trees_of(tmp_path / "trees", step)] for step in range(3)]
        return tasks, json.loads((tmp_path / "checkpoint-2/strategy_state.json").read_text())

    make_trainer(tmp_path, model, server.url, async_steps=1, strategy="dps").train()
    whole = outcome()
    make_trainer(tmp_path, model, server.url, async_steps=1, strategy="dps").train(str(tmp_path / "checkpoint-2"))
    assert outcome() == whole
    assert tiny.versions(tmp_path, model, range(3)) == [0, 0, 2]


@pytest.mark.parametrize("way", ["interrupt", "early stop"])
@pytest.mark.slow_after_first
def test_trees_that_are_growing_are_given_up_when_training_ends(server, model, tmp_path, way):
    entered, calls, running = threading.Event(), [], []

    class Slow(toys.CounterEnv):
        def setup(self, task):
            super().setup(task)
            trainer.args.prompts_per_step = 50  # from the second generation on

        def grade(self, task, answer):
            if trainer._sampler._ahead:
                running.append(None)
                calls.append(task.id)
                entered.set()
                time.sleep(0.1)
                running.pop()
            return True

    class Ending(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            assert entered.wait(60)
            control.should_training_stop = True
            if way == "interrupt":
                raise KeyboardInterrupt

    options = {"async_steps": 1, "rollout_batch_size": 4, "tool_threads": 1, "save_strategy": "no"}
    trainer = make_trainer(tmp_path, model, server.url, Slow(50), {"callbacks": [Ending()]}, **options)
    with pytest.raises(KeyboardInterrupt) if way == "interrupt" else nullcontext():
        trainer.train()
    assert not running
    assert len(set(calls)) < 25
    assert not [thread for thread in threading.enumerate() if thread.name.startswith(("infotree_", "infotree-vllm"))]
    assert [path.name for path in tmp_path.glob("trees/*")] == ["step-000000-000.jsonl"]


@pytest.mark.slow
def test_a_bug_on_the_second_thread_ends_the_run(server, model, tmp_path):
    class Faulty(toys.CounterEnv):
        def grade(self, task, answer):
            return 1 / (trainer._sampler._ahead is None) > 0

    trainer = make_trainer(tmp_path, model, server.url, Faulty(), async_steps=1)
    with pytest.raises(ZeroDivisionError):
        trainer.train()
    assert trainer.state.global_step == 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "vllm_mode=server"),
        ({"use_vllm": True}, "vllm_mode=server"),
        (SERVER | {"async_steps": 2}, "0 or 1"),
        (SERVER | {"vllm_importance_sampling_correction": False}, "vllm_importance_sampling_correction"),
        (SERVER | {"rescue": "allocator"}, "rescue=allocator"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(tmp_path, options, reason):
    with pytest.raises(ValueError, match=f"async_steps.*{reason}"):
        toys.make_trainer(tmp_path, "absent", **{"async_steps": 1} | options)


def test_a_scripts_reward_functions_are_kept_off_a_second_thread(tmp_path):
    args, rows = toys.make_config(tmp_path, async_steps=1, **SERVER), Dataset.from_dict({"prompt": ["a", "b"]})
    with pytest.raises(ValueError, match="async_steps beside TRL's arguments"):
        InfoTreeTrainer("absent", args=args, reward_funcs=lambda **_: [], train_dataset=rows)


def test_imitated_turns_are_not_corrected_as_a_samplers_are(server, model, tmp_path):
    trainer = make_trainer(
        tmp_path, model, server.url, archive=True, demonstrations=tiny.answers(tmp_path), async_steps=1
    )
    trainer.train()
    assert figure(tmp_path, "tokens/imitated")[0] > 0
    assert figure(tmp_path, "sampler/gap_max")[0] < 1e-3
    assert sum(figure(tmp_path, "archive/restarts")) > 0
