import itertools
import json
import threading

import pytest
import torch
from peft import LoraConfig, get_peft_model

from infotree.search import load_trees
from tests.train import programs, toys
from tests.vllm import tiny
from tests.vllm.serving import free_port, running
from tests.vllm.tiny import trees_of

SAME, MOVED = 1e-3, 0.5  # nats
# After two large updates all episodes may end alike. The entropy bonus has them trained, and so compared, even then.
THREE_STEPS = {"max_steps": 3, "entropy_coef": 0.01}


@pytest.fixture(params=["colocate", "server"])
def url(request):
    return request.getfixturevalue("server") if request.param == "server" else None


def assert_on_policy(history, steps):
    logs = [log for log in history if "loss" in log][-steps:]
    assert len(logs) == steps
    assert logs[0]["tree/mixed_ratio"] > 0
    for log in logs:
        assert log["grad_norm"] > 0
        assert log["sampler/gap_max"] < SAME
        assert log["sampler/weight"] == pytest.approx(1, abs=SAME)
        assert log["sampler/masked"] == log["sampler/truncated"] == 0


def test_the_sampler_follows_updates_evaluation_and_resuming(url, model, tmp_path):
    options = THREE_STEPS | {"temperature": 0.6, "save_strategy": "steps", "save_steps": 1, "num_generations_eval": 2}
    trainer = tiny.make_trainer(tmp_path, model, url, {"eval_env": "Toy/Counter-v0"}, **options)
    trainer.train()
    assert_on_policy(trainer.state.log_history, 3)
    last = trees_of(tmp_path / "trees", 2)
    assert tiny.widest_gap(tiny.load(tmp_path / "checkpoint-2"), last, 0.6) < SAME
    assert tiny.widest_gap(tiny.load(tmp_path / "checkpoint-1"), last, 0.6) > MOVED

    trainer.evaluate()
    assert tiny.widest_gap(tiny.load(tmp_path / "checkpoint-3"), trees_of(tmp_path / "eval", 3), 0.6) < SAME
    trainer.model.load_state_dict(tiny.load(model).state_dict())  # as load_best_model_at_end does, at the same step
    for path in tmp_path.glob("eval/*.jsonl"):
        path.unlink()
    trainer.evaluate()
    assert tiny.widest_gap(tiny.load(model), trees_of(tmp_path / "eval", 3), 0.6) < SAME

    resumed = tiny.make_trainer(tmp_path / "resumed", model, url, **options)
    resumed.train(str(tmp_path / "checkpoint-2"))
    assert tiny.widest_gap(tiny.load(tmp_path / "checkpoint-2"), trees_of(tmp_path / "resumed/trees", 2), 0.6) < SAME


def test_the_sampler_follows_lora(url, model, tmp_path):
    lora = {"peft_config": LoraConfig(r=4, lora_alpha=32, target_modules="all-linear")}
    trainer = tiny.make_trainer(tmp_path, model, url, lora, temperature=1.2, beta=0.01, **THREE_STEPS)
    trainer.train()
    assert_on_policy(trainer.state.log_history, 3)
    assert tiny.widest_gap(tiny.load(model), trees_of(tmp_path / "trees", 2), 1.2) > MOVED


@pytest.mark.parametrize("lora", [LoraConfig(), None])
def test_a_colocated_engine_samples_with_the_adapter_that_a_run_starts_from(model, tmp_path, lora):
    first = get_peft_model(tiny.load(model), LoraConfig(r=4, lora_alpha=32, init_lora_weights=False))
    first.save_pretrained(tmp_path / "first")
    tiny.make_trainer(
        tmp_path / "run", str(tmp_path / "first"), None, {"peft_config": lora}, prompts_per_step=1
    ).train()
    trees = trees_of(tmp_path / "run/trees", 0)
    assert tiny.widest_gap(first, trees) < SAME
    assert tiny.widest_gap(tiny.load(model), trees) > MOVED


def test_a_colocated_engine_is_sized_for_rollouts(model, tmp_path):
    options = {"per_device_train_batch_size": 1, "rollout_batch_size": 24, "vllm_max_model_length": 180}
    trainer = tiny.make_trainer(tmp_path, model, shuffle_dataset=False, bf16=True, **options)
    config = trainer.vllm_generation.llm.llm_engine.vllm_config
    assert (config.scheduler_config.max_num_seqs, config.model_config.dtype) == (24, torch.bfloat16)
    trainer.train()
    assert max(len(tree.tokens(leaf)[0]) for tree in trees_of(tmp_path / "trees", 0) for leaf in tree.leaves) == 180
    assert 0 < trainer.state.log_history[0]["sampler/gap"] < 0.1


def test_stale_weights_show_in_the_log(server, model, tmp_path):
    trainer = tiny.make_trainer(tmp_path, model, server, max_steps=2, vllm_importance_sampling_mode="token_mask")
    trainer.vllm_generation.sync_weights = lambda: None
    trainer.train()
    fresh, stale = trainer.state.log_history[:2]
    assert fresh["sampler/gap_max"] < SAME < MOVED < stale["sampler/gap_max"]
    assert fresh["sampler/masked"] == 0 < stale["sampler/masked"]


def through_a_restart(servers, model, folder, env, **options):
    """The version of each step's trees, and how often the server was lost in it."""
    options |= {"entropy_coef": 0.01, "save_strategy": "steps", "save_steps": 1, "vllm_server_timeout": 280}
    trainer = tiny.make_trainer(folder, model, servers["processed_logprobs"].url, env=env, **options)
    trainer.train()
    steps = trainer.state.log_history[:-1]
    assert all(log["tree/leaves"] == 16 for log in steps)
    return tiny.versions(folder, model, range(len(steps))), [log["failures/server"] for log in steps]


def test_a_server_that_is_killed_while_it_samples_during_an_update_is_waited_for(servers, model, tmp_path):
    graded = itertools.count()

    class Killing(tiny.CoinEnv):
        def grade(self, task, answer):
            if (tmp_path / "trees/step-000001-000.jsonl").exists() and next(graded) == 0:
                servers["processed_logprobs"].restart()
            return super().grade(task, answer)

    outcome = through_a_restart(servers, model, tmp_path, Killing(), async_steps=1, max_steps=4)
    assert outcome == ([0, 0, 2, 2], [0, 0, 1, 0])


def test_a_restart_that_fails_no_request_is_noticed(servers, model, tmp_path, caplog):
    lock, restarts = threading.Lock(), itertools.count()

    class Restarting(tiny.CoinEnv):
        def setup(self, task):
            super().setup(task)
            with lock:  # no tree has a prompt to send until the server is back
                if (tmp_path / "checkpoint-1").exists() and next(restarts) == 0:
                    servers["processed_logprobs"].restart()
                    servers["processed_logprobs"].wait()

    assert through_a_restart(servers, model, tmp_path, Restarting(), max_steps=2) == ([0, 1], [0, 1])
    assert "was restarted" in caplog.text


def test_a_server_with_raw_log_probabilities_is_refused(servers, model, tmp_path):
    with pytest.raises(ValueError, match="--logprobs-mode processed_logprobs"):
        tiny.make_trainer(tmp_path, model, servers["raw_logprobs"].url).train()


def test_two_processes_sample_unequal_amounts_for_a_sharded_model(server, model, tmp_path):
    flags = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()} -m tests.vllm.ranks"
    with running(["-m", "torch.distributed.run", *flags.split(), tmp_path, model, server], tmp_path / "log") as launch:
        assert launch.wait() == 0, (tmp_path / "log").read_text()[-8000:]
    for mode in ("colocate", "server"):
        result = json.loads((tmp_path / mode / "result.json").read_text())
        assert (result["world"], result["sharded"]) == (2, True)
        assert_on_policy(result["log"], 2)
        assert [len(list(load_trees(path))) for path in sorted(tmp_path.glob(f"{mode}/trees/step-000001-*"))] == [2, 1]
        assert tiny.widest_gap(tiny.load(model), trees_of(tmp_path / mode / "trees", 1)) > MOVED


class HalfHopeless(toys.CounterEnv):
    def grade(self, task, answer):
        return int(task.id) < 3 and super().grade(task, answer)


def test_the_archive_restarts_and_imitates(url, model, tmp_path):
    options = THREE_STEPS | {"num_generations": 2, "prompts_per_step": 6, "strategy": "flat", "entropy_coef": 0.01}
    options["env"] = HalfHopeless()
    trainer = tiny.make_trainer(tmp_path, model, url, archive=True, demonstrations=tiny.answers(tmp_path), **options)
    trainer.train()
    logs = trainer.state.log_history[:3]
    assert all(log["sampler/gap_max"] < SAME for log in logs)
    assert sum(log["tokens/imitated"] for log in logs) > 0
    assert sum(log["archive/restarts"] for log in logs) > 0


def test_an_agent_program_is_sampled_with_each_steps_weights(url, model, tmp_path):
    options = THREE_STEPS | {"fork_by": "replay", "use_vllm": True, "max_completion_length": 48, "prompts_per_step": 3}
    options |= {"vllm_mode": "server", "vllm_server_base_url": url} if url else {}
    arguments = programs.arguments(programs.streaming) | {"processing_class": None}
    trainer = toys.make_trainer(tmp_path, model, None, arguments, **options)
    trainer.train()
    assert_on_policy(trainer.state.log_history, 3)
    assert any(len(node.children) > 1 for tree in load_trees(tmp_path / "trees") for node in tree.nodes[1:])
