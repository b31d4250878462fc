import logging
import random

import numpy as np
import pytest
import torch
from peft import LoraConfig
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.models.qwen3_5 import modeling_qwen3_5
from trl.kernels import chunked_logprob
from trl.trainer.utils import add_fused_lm_head

from infotree.search import load_trees
from infotree.train.packing.attention import Paths
from infotree.train.packing.layout import Layout, why_not_packable
from infotree.train.packing.rows import Row, split_packed, split_padded
from tests.agents.policies.tiny_models import DELTA_NET, GEMMA_4, HYBRIDS, with_long_memory
from tests.train import toys

CPU = torch.device("cpu")
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
GPT_OSS = EXPERTS | {"sliding_window": 12}


def random_trees(seed, trees=3, vocabulary=10):
    """Rows that branch anywhere. Some repeat another, or end where another goes on."""
    rng, rows = random.Random(seed), []
    for number in range(trees):
        prompt = [0, 1, *rng.choices(range(vocabulary), k=rng.randint(1, 40))]
        paths = [prompt]
        for _ in range(rng.randint(1, 17)):
            source = rng.choice(paths)
            start = source[: rng.randint(len(prompt), len(source))]
            paths.append(start + rng.choices(range(vocabulary), k=rng.choice([0, 1, 5, 30, 90])))
        for path in paths[1:]:
            trained = np.array([place for place in range(len(prompt), len(path)) if rng.random() < 0.7], np.int64)
            rows.append(Row(np.array(path), trained, np.zeros(len(trained), np.float32), rng.gauss(0, 1), number))
    return rows


def make_model(family, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "vocab_size": 10}
    if family not in ("gpt2", "bloom", "gptj", "gpt_neo"):
        sizes |= {"intermediate_size": 48, "num_key_value_heads": 2, "head_dim": 8}
    ids = {"bos_token_id": None, "eos_token_id": None, "pad_token_id": None}
    config = AutoConfig.for_model(family, initializer_range=0.1, **sizes | ids | options)
    model = with_long_memory(AutoModelForCausalLM.from_config(config)).eval()
    add_fused_lm_head(model, outputs=("log_probs", "entropy"))
    return model


def gradient_of(model, loss):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])


def one_row_at_a_time(model, rows):
    loss = 0
    for row in rows:
        ids = torch.from_numpy(row.ids)
        logprobs = model(ids[None]).logits[0].log_softmax(-1)
        loss += row.advantage * logprobs[row.trained - 1, ids[row.trained]].sum()
    return gradient_of(model, loss / sum(len(row.trained) for row in rows))


def in_micro_batches(model, batches, pack):
    total, tokens = 0, sum(len(row.trained) for rows in batches for row in rows)
    for rows in batches:
        layout = Layout(rows, pack, CPU, multiple=8)
        with layout.in_use(model):
            lines = zip(layout.score(model).logprobs, rows, strict=True)
            total += gradient_of(model, sum(row.advantage * line[: len(row.trained)].sum() for line, row in lines))
    return total / tokens


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2", {}),
        ("llama", {}),
        ("gpt2", {}),
        ("gptj", {"rotary_dim": 4}),
        ("mistral", {"sliding_window": 16}),
        ("qwen3", {"use_sliding_window": True, "sliding_window": 20, "max_window_layers": 1}),
        ("gpt_oss", GPT_OSS),
        ("qwen3_moe", EXPERTS | {"moe_intermediate_size": 16}),
        ("gemma4_text", GEMMA_4),
        *HYBRIDS,
    ],
)
@pytest.mark.slow_after_first
def test_packed_and_row_wise_gradients_agree(family, options, seed, monkeypatch):
    monkeypatch.setattr(Paths, "least_piece", [64, 8, 2, 64][seed])  # these rows are shorter than real ones
    model, rows, most = make_model(family, **options), random_trees(seed), [150, 600, 10**6, 1][seed]
    assert why_not_packable(model, CPU, exact=True) is None
    expected = one_row_at_a_time(model, rows)
    assert expected.abs().max() > 1e-2
    for split, pack in ((split_packed, True), (split_padded, False)):
        torch.testing.assert_close(in_micro_batches(model, split(rows, most), pack), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("seed", range(20))
def test_each_prefix_is_packed_once_within_the_bound(seed):
    rows = random_trees(seed, trees=5)
    (whole,) = split_packed(rows, 10**6)
    prefixes = {tuple(row.ids[:end]) for row in rows for end in range(1, len(row.ids) + 1)}
    assert Layout(whole, True, CPU).tokens == len(prefixes)

    batches = split_packed(rows, 400)
    assert sorted(id(row) for batch in batches for row in batch) == sorted(map(id, rows))
    assert all(len(batch) == 1 or Layout(batch, True, CPU).tokens <= 400 for batch in batches)
    for number in range(5):
        if len(split_packed([row for row in rows if row.tree == number], 400)) == 1:
            assert sum(any(row.tree == number for row in batch) for batch in batches) == 1


def test_a_recurrent_layer_reads_a_shared_prefix_once():
    model, shapes = make_model("qwen3_5_text", **DELTA_NET), []
    rows = [Row(np.array([0] * 100 + [n + 1] * (20 + n)), np.arange(100, 120), None, 1.0) for n in range(4)]
    layer, layout = model.model.layers[0].linear_attn, Layout(rows, True, CPU)
    layer.in_proj_qkv.register_forward_pre_hook(lambda _, args: shapes.append(args[0].shape[:2]))
    with layout.in_use(model):
        layout.score(model)
    assert shapes == [(1, 100), (4, 23)]
    assert "forward" not in vars(layer)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "options"), HYBRIDS)
def test_in_bfloat16_a_packed_hybrid_errs_no_more_than_its_rows(family, options, monkeypatch):
    monkeypatch.setattr(Paths, "least_piece", 8)
    model, rows = make_model(family, **options), random_trees(1)
    exact = one_row_at_a_time(model, rows)
    with torch.autocast("cpu"):
        assert why_not_packable(model, CPU, exact=False) is None
    errors = []
    for split, pack in ((split_packed, True), (split_padded, False)):
        with torch.autocast("cpu"):
            errors.append((in_micro_batches(model, split(rows, 10**6), pack) - exact).norm())
    assert 0 < errors[0] < 1.5 * errors[1]


def test_a_kernel_that_drops_the_gradient_of_its_last_state_fails_the_trial(monkeypatch):
    rule = modeling_qwen3_5.torch_chunk_gated_delta_rule

    def detaching(*args, **options):
        output, state = rule(*args, **options)
        return output, state if state is None else state.detach()

    model = make_model("qwen3_5_text", **DELTA_NET)
    assert why_not_packable(model, CPU, exact=True) is None
    monkeypatch.setattr(modeling_qwen3_5, "torch_chunk_gated_delta_rule", detaching)
    assert "no exact gradient" in why_not_packable(model, CPU, exact=True)


def test_a_shared_prefix_is_charged_once():
    rows = [Row(np.array([0] * 800 + [n + 1] * 20), np.arange(800, 820), None, 1.0) for n in range(16)]
    assert [len(split_packed(rows, most)) for most in (1120, 1119)] == [1, 2]


@pytest.mark.parametrize(("family", "options"), [("mixtral", EXPERTS), ("gpt_oss", GPT_OSS)])
@pytest.mark.slow_after_first
def test_the_routers_loss_counts_a_shared_token_for_each_row(family, options):
    model, rows, found = make_model(family, **options), random_trees(1), []
    for pack in (True, False):
        layout = Layout(rows, pack, CPU, multiple=64)
        with layout.in_use(model):
            loss = layout.score(model, output_router_logits=True).router_loss
            found.append([loss, *torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)])
    assert max(each.abs().max() for each in found[1][1:]) > 1e-2
    torch.testing.assert_close(*found, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_the_trainer_packs_experts_and_sinks_with_the_routers_loss(tmp_path, caplog):
    gradients, logs = [], []
    for pack, coefficient in ((True, 1.0), (False, 1.0), (True, 0.0)):
        options = {"router_aux_loss_coef": coefficient, "activation_checkpointing": True, "max_tokens_per_batch": 10**6}
        model = make_model("gpt_oss", **GPT_OSS)
        trainer = toys.make_trainer(
            tmp_path, model, pack_trees=pack, num_generations=4, max_completion_length=30, **options
        )
        gradients += toys.train_for_gradients(trainer)
        logs.append(trainer.state.log_history[0])
    assert "trained in rows" not in caplog.text
    assert logs[0]["tokens/computed"] < logs[1]["tokens/computed"]
    assert logs[0]["aux_loss"] == pytest.approx(logs[1]["aux_loss"], rel=1e-5)
    assert (gradients[0] - gradients[1]).norm() < 1e-3 * (gradients[0] - gradients[2]).norm()


def test_the_heads_tiles_are_small_only_while_a_layout_is_in_use():
    model, before = make_model("qwen2"), chunked_logprob.TOKEN_CHUNK_SIZE
    model.config.vocab_size = 4096
    with Layout(random_trees(0), True, CPU).in_use(model):
        assert chunked_logprob.TOKEN_CHUNK_SIZE == 128
    assert before == chunked_logprob.TOKEN_CHUNK_SIZE


@pytest.mark.parametrize(
    ("family", "options", "reason"),
    [
        ("gemma2", {}, "softcap"),
        ("bloom", {}, "position ids"),
        ("gpt_neo", {"attention_types": [[["global"], 2]]}, "attention interface"),
        ("minimax", EXPERTS | {"block_size": 4}, "layers are of an unknown kind"),
    ],
)
@pytest.mark.slow_after_first
def test_other_architectures_train_in_rows_and_say_so(tmp_path, caplog, family, options, reason):
    with caplog.at_level(logging.WARNING):
        trainer = toys.make_trainer(
            tmp_path, make_model(family, **options), num_generations=4, max_completion_length=30
        )
        (gradient,) = toys.train_for_gradients(trainer)
    (warning,) = [record.getMessage() for record in caplog.records if "trained in rows" in record.getMessage()]
    assert reason in warning
    assert gradient.norm() > 0


@pytest.mark.parametrize(
    ("options", "peft_config", "tolerance", "is_hybrid"),
    [
        ({"activation_checkpointing": True, "beta": 0.5}, None, 1e-4, False),
        ({"activation_checkpointing": False, "max_tokens_per_batch": 100}, None, 1e-4, False),
        ({"activation_checkpointing": True, "beta": 0.5}, LoraConfig(r=4, target_modules="all-linear"), 1e-4, False),
        ({"bf16": True}, None, 0.05, False),
        ({"activation_checkpointing": True, "beta": 0.5}, None, 1e-4, True),
        ({"activation_checkpointing": True, "beta": 0.5}, LoraConfig(r=4, target_modules="all-linear"), 1e-4, True),
    ],
    ids=["reference", "small batches", "lora", "bf16", "hybrid", "hybrid with lora"],
)
@pytest.mark.slow_after_first
def test_the_trainer_gets_the_same_gradients_from_fewer_tokens(
    tmp_path, caplog, monkeypatch, is_hybrid, options, peft_config, tolerance
):
    model, gradients, tokens = toys.save_model(tmp_path / "model"), [], []
    if is_hybrid:
        monkeypatch.setattr(Paths, "least_piece", 2)
        make_model("qwen3_5_text", **DELTA_NET).save_pretrained(model)
    options |= {"num_iterations": 2, "max_steps": 2, "optim": "sgd", "learning_rate": 0.3, "full_determinism": True}
    for pack in (True, False):
        trainer = toys.make_trainer(tmp_path, model, trainer={"peft_config": peft_config}, pack_trees=pack, **options)
        gradients.append(torch.stack(toys.train_for_gradients(trainer)))
        tokens.append(trainer.state.log_history[0]["tokens/computed"])
    assert "trained in rows" not in caplog.text
    assert (gradients[0] - gradients[1]).norm() < tolerance * gradients[1].norm()
    assert tokens[0] < tokens[1]


@pytest.mark.parametrize(("options", "skips"), [({}, True), ({"entropy_coef": 0.1}, False)])
def test_trees_without_advantage_are_skipped_only_where_that_changes_nothing(tmp_path, options, skips):
    class Hopeless(toys.CounterEnv):
        def grade(self, task, answer):
            return False

    trainer = toys.make_trainer(tmp_path, env=Hopeless(), **options)
    (gradient,) = toys.train_for_gradients(trainer)
    assert {leaf.advantage for tree in load_trees(tmp_path / "trees") for leaf in tree.leaves} == {0}
    assert (trainer.state.log_history[0]["tokens/computed"] == 2) == (not gradient.any()) == skips
    assert ("entropy" in trainer.state.log_history[0]) != skips
