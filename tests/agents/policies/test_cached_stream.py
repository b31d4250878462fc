"""The cache across turns and forks, against plain forward passes over whole texts."""

import gc
import random
import time
import weakref

import numpy as np
import pytest
import torch
from transformers.models.qwen3_5 import modeling_qwen3_5

from infotree.agents import Request, TransformersPolicy
from infotree.agents.policies.transformers import attention_lines, cached_stream
from infotree.agents.policies.transformers.cached_stream import CachedStream
from infotree.agents.runner import Runner
from tests.agents.policies.tiny_models import DELTA_NET, GEMMA_4, HYBRIDS, TOKENIZER, plain_forward, tiny

CACHED = [
    ("qwen2", {"num_attention_heads": 4, "num_key_value_heads": 2}),
    ("llama", {"attn_implementation": "eager"}),
    ("gpt2", {}),
    ("mistral", {"sliding_window": 5}),
    ("qwen2", {"use_sliding_window": True, "sliding_window": 7, "max_window_layers": 1}),
    ("gemma4_text", GEMMA_4),
    ("gpt_oss", {"num_local_experts": 2, "num_experts_per_tok": 2, "sliding_window": 6, "head_dim": 8}),
    *HYBRIDS,
]
NOT_CACHED = [
    *(
        pytest.param(*each, marks=pytest.mark.slow)
        for each in [
            ("jamba", {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2}, "for each turn"),
            ("minimax", {"num_local_experts": 2, "head_dim": 8}, "with its own cache a trial raised"),
            ("mamba", {}, "with its own cache a trial differs"),
        ]
    ),
    ("gemma2", {"head_dim": 8, "sliding_window": 5, "attn_implementation": "eager"}, "softcap"),
]


def play_forks(stream, seed, count=60, at_once=6):
    """Requests that arrive between steps, and start from the whole or a part of what an earlier one read and wrote."""
    rng = random.Random(seed)
    texts, played, pending = [()], [], {}
    while len(played) < count or pending:
        while len(played) + len(pending) < count and len(pending) < at_once and (not pending or rng.random() < 0.6):
            text = rng.choice(texts)
            text = text[: rng.choice([len(text), len(text), rng.randint(0, len(text))])][:90]
            prompt = text + tuple(rng.choices(range(4), k=rng.choice([0 if text else 1, 1, 5, 30])))
            for _ in range(rng.choice([1, 1, 3])):
                request = Request(prompt, rng.randint(1, 9), rng.getrandbits(63), rng.choice([0, 0.3, 1, 1.4]))
                stream.add(len(texts), request)
                pending[len(texts)] = request
                texts.append(prompt)
        for key, completion in stream.step():
            played.append((pending.pop(key), completion))
            texts[key] += completion.ids
    return played


def stream_of(model, batch_size=128):
    return TransformersPolicy(model, TOKENIZER, batch_size).stream()


def finish(stream, *requests):
    for place, request in enumerate(requests):
        stream.add(place, request)
    done = {}
    while len(done) < len(requests):
        done.update(stream.step())
    return [done[place] for place in range(len(requests))]


def assert_exact(model, played):
    for request, got in played:
        expected = plain_forward(model, request.prompt_ids, got.ids, request.temperature)
        assert len(got.ids) == request.max_tokens
        assert got.logprobs == pytest.approx(expected.log_prob(torch.tensor(got.ids)).tolist(), abs=2e-4)
        assert got.entropies == pytest.approx(expected.entropy().tolist(), abs=2e-4)


def count_tokens(model):
    """The tokens of each forward pass from now on."""
    passes = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, args: passes.append(args[0].numel()))
    return passes


@pytest.mark.parametrize(("seed", "worth_sharing"), [(0, 1), (1, 50)])
@pytest.mark.parametrize(("kind", "options"), CACHED)
@pytest.mark.slow_after_first
def test_forks_match_plain_forward_passes_with_and_without_eviction(kind, options, seed, worth_sharing, monkeypatch):
    monkeypatch.setattr(attention_lines, "_WORTH_SHARING", worth_sharing)  # these texts are shorter than real ones
    model = tiny(kind, positions=256, **options)
    for batch_size in (128, 2):
        stream = stream_of(model, batch_size)
        assert isinstance(stream, CachedStream)
        passes = count_tokens(model)
        played = play_forks(stream, seed)
        computed = sum(passes)
        assert_exact(model, played)
        texts = [request.prompt_ids + completion.ids[:-1] for request, completion in played]
        distinct = len({text[:end] for text in texts for end in range(1, len(text) + 1)})
        if batch_size == 2:
            assert stream._index.size < distinct, "nothing was evicted"
        else:
            assert computed < sum(map(len, texts)) / 2


@pytest.mark.parametrize(("kind", "options"), CACHED)
@pytest.mark.slow_after_first
def test_prompts_that_take_several_steps_and_pieces(kind, options, monkeypatch):
    monkeypatch.setattr(cached_stream, "_PROMPT_TOKENS", 11)
    monkeypatch.setattr(cached_stream, "_SPAN_TOKENS", 4)
    model = tiny(kind, positions=256, **options)
    stream = CachedStream(model, TOKENIZER, 3)
    passes = count_tokens(model)
    played = play_forks(stream, seed=2)
    assert max(passes) <= 11 + 3
    assert_exact(model, played)


@pytest.mark.parametrize(("kind", "options", "reason"), NOT_CACHED)
def test_other_architectures_fall_back_and_say_so_once(kind, options, reason, caplog):
    model = tiny(kind, positions=256, **options)
    stream_of(model)
    assert_exact(model, play_forks(stream_of(model, 4), seed=0, count=20))
    assert caplog.text.count(reason) == 1


def test_a_model_that_mixes_tokens_outside_attention_fails_the_trial(caplog):
    model = tiny("llama")
    model.model.layers[0].mlp.register_forward_hook(lambda _module, _args, output: output.cumsum(1))
    assert not isinstance(stream_of(model), CachedStream)
    assert "a trial differs" in caplog.text


def test_whatever_a_model_raises_in_the_trial_it_falls_back(caplog):
    def refuse(_module, _args, kwargs):
        if "tree_paths" in kwargs:
            raise IndexError("out of range")

    model = tiny("llama", positions=256)
    model.model.layers[1].register_forward_pre_hook(refuse, with_kwargs=True)
    assert_exact(model, play_forks(stream_of(model), seed=0, count=4))
    assert caplog.text.count("a trial raised IndexError") == 1


def test_a_kernel_that_ignores_a_saved_state_fails_the_trial(monkeypatch, caplog):
    rule = modeling_qwen3_5.torch_chunk_gated_delta_rule

    def forgetful(*args, **options):
        return rule(*args, **options | {"initial_state": None})

    monkeypatch.setattr(modeling_qwen3_5, "torch_chunk_gated_delta_rule", forgetful)
    assert not isinstance(stream_of(tiny("qwen3_5_text", **DELTA_NET).bfloat16()), CachedStream)
    assert "from a saved state" in caplog.text


def test_a_hybrid_forks_its_state_where_prompts_end_or_part():
    model = tiny("qwen3_5_text", positions=256, **DELTA_NET)
    stream, system, played = stream_of(model), tuple(range(100, 140)), []
    passes = count_tokens(model)

    def tokens_read(*prompts):
        requests = [Request(prompt, 5, seed=len(played) + n) for n, prompt in enumerate(prompts)]
        passes.clear()
        played.extend(zip(requests, finish(stream, *requests), strict=True))
        return passes[0]

    assert tokens_read((*system, 1, 1, 1), (*system, 2, 2)) == 40 + 3 + 2
    assert tokens_read((*system, 3, 3)) == 2  # another task
    second = (*system, 1, 1, 1, *played[0][1].ids, 7, 8, 9)
    assert tokens_read(second) == 1 + 3  # the next turn
    assert tokens_read(second, second) == 1  # forks of it
    inside = (*second, *played[3][1].ids[:3])
    assert tokens_read(inside) == 1 + 3  # a fork inside a turn reads that turn again, but only the first does
    assert tokens_read(inside) == 1
    assert_exact(model, played)


def test_a_hybrids_states_are_bounded_and_the_shared_one_stays():
    model = tiny("qwen3_5_text", positions=256, **DELTA_NET)
    stream, shared = stream_of(model, batch_size=2), tuple(range(100, 130))
    passes = count_tokens(model)
    for task in range(20):
        finish(stream, Request((*shared, *[task] * 10), 1, 0))
    assert passes == [40, 40] + [10] * 18  # the second shows where the prompts part
    assert {len(each) for layer in stream._states._layers.values() for each in layer.values()} == {2 + 3 * 2}


@pytest.mark.parametrize(("kind", "options"), [("qwen2", {}), HYBRIDS[0]])
def test_each_prefix_is_computed_once(kind, options):
    model = tiny(kind, positions=256, **options)
    stream, prompt = stream_of(model), tuple(range(40))
    passes = count_tokens(model)
    first, second, twin = finish(stream, Request(prompt, 5, 1), Request(prompt, 2, 2), Request(prompt, 5, 1))
    assert first == twin
    assert first.ids[0] != second.ids[0]
    assert passes == [40, 2, 1, 1, 1]  # the twin costs nothing, and neither does a request that has finished
    passes.clear()
    finish(stream, *(Request((*prompt, *first.ids, 7, 8), 1, seed) for seed in (3, 4)))
    assert passes == [3]  # the last sampled token, and the observation


def test_siblings_read_a_long_prompt_together():
    prompt = np.arange(2, 302)
    spans = [(np.append(prompt, [400 + n, 500 + n]), n, 1) for n in range(4)] + [(np.arange(600, 900), 4, 1)]
    lines = attention_lines.build_lines(spans, window=None)
    assert sorted((sorted(line.queries), len(line.keys)) for line in lines) == [([0, 1, 2, 3], 308), ([4], 300)]


def test_the_cache_is_bounded_and_keeps_what_was_used_last():
    model = tiny("llama", positions=256)
    stream, shared = stream_of(model, batch_size=4), tuple(range(100, 130))
    passes = count_tokens(model)
    for task in range(50):
        finish(stream, Request((*shared, *[task] * 30), 1, 0))
    assert passes == [60] + [30] * 49
    assert len(stream._cache[0][0]) <= 1.5 * 4 * 60
    passes.clear()
    for task in (49, 48, 0):
        finish(stream, Request((*shared, *[task] * 30), 1, 0))
    assert passes == [1, 1, 30]


def test_clear_forgets_the_old_weights_and_the_requests():
    model, request = tiny("qwen2"), Request(tuple(range(20)), 4, 0)
    stream = stream_of(model)
    finish(stream, request)
    stream.add("given up", request)
    stream.step()
    stream.clear()
    with torch.no_grad():
        model.model.layers[0].self_attn.v_proj.weight.neg_()
    assert_exact(model, [(request, *finish(stream, request))])
    assert stream.step() == []


def test_a_step_that_is_interrupted_leaves_nothing_half_done():
    model, request = tiny("llama").train(), Request(tuple(range(20)), 4, 0)
    stream, attention = stream_of(model), model.config._attn_implementation

    def interrupt(*_):
        raise KeyboardInterrupt

    with model.model.layers[0].register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        finish(stream, request)
    assert (model.training, model.config._attn_implementation) == (True, attention)
    assert_exact(model, [(request, *finish(stream, request))])


def test_a_dropped_stream_frees_its_cache_at_once():
    stream = stream_of(tiny("llama"))
    finish(stream, Request((1, 2, 3), 2, 0))
    keys = weakref.ref(stream._cache[0][0])
    gc.disable()
    try:
        del stream
        assert keys() is None
    finally:
        gc.enable()


def test_lora():
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False, lora_dropout=0.5)
    model = get_peft_model(tiny("qwen2", positions=256), config).train()
    stream = stream_of(model, 3)
    assert isinstance(stream, CachedStream)
    assert_exact(model, play_forks(stream, seed=0))


def test_prompt_tuning_is_refused():
    from peft import PromptTuningConfig, get_peft_model

    model = get_peft_model(tiny("qwen2"), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))
    with pytest.raises(ValueError, match="virtual tokens"):
        TransformersPolicy(model, TOKENIZER)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize(("kind", "options"), [("qwen2", {}), pytest.param(*HYBRIDS[0], marks=pytest.mark.slow)])
def test_bfloat16_errs_no_more_than_its_plain_forward_pass(kind, options, autocast):
    exact, model = tiny(kind, positions=256, **options), tiny(kind, positions=256, **options)
    ours = plain = 0
    with torch.autocast("cpu", enabled=autocast):
        stream = stream_of(model if autocast else model.bfloat16(), 3)
        assert isinstance(stream, CachedStream)
        played = play_forks(stream, seed=0)
    for request, got in played:
        text, ids = (request.prompt_ids, got.ids, request.temperature), torch.tensor(got.ids)
        truth = plain_forward(exact, *text).log_prob(ids)
        ours += (torch.tensor(got.logprobs) - truth).abs().sum()
        with torch.autocast("cpu", enabled=autocast):
            plain += (plain_forward(model, *text).log_prob(ids) - truth).abs().sum()
    assert 0 < ours < 1.5 * plain


@pytest.mark.parametrize(("kind", "options"), [("llama", {}), HYBRIDS[0]])
@pytest.mark.slow_after_first
def test_a_device_map_with_a_layer_on_disk(kind, options, tmp_path):
    model = tiny(kind, positions=256, **options)
    model.save_pretrained(tmp_path)
    parts = ["model.embed_tokens", "model.rotary_emb", "model.norm", "lm_head"]
    *kept, last = (f"model.layers.{number}" for number in range(model.config.num_hidden_layers))
    places = dict.fromkeys(parts + kept, "cpu") | {last: "disk"}
    stream = stream_of(type(model).from_pretrained(tmp_path, device_map=places, offload_folder=tmp_path / "offload"))
    assert isinstance(stream, CachedStream)
    assert_exact(model, play_forks(stream, seed=0, count=15))


def test_lockstep_gives_the_same_bits_however_long_the_tools_take():
    model = tiny("qwen2", positions=256)
    policy = TransformersPolicy(model, TOKENIZER, batch_size=5)
    policy.stream()
    passes = count_tokens(model)

    def run(delays):
        turns = []

        def episode(number):
            text = (1, 2, 3, number % 3)
            for turn in range(3):
                completion = yield Request(text, 1 + (number + 2 * turn) % 7, seed=10 * number + turn)
                turns.append((number, completion))
                yield lambda: time.sleep(delays[number])
                text += (*completion.ids, 4, 5)

        passes.clear()
        with Runner(policy, threads=8, lockstep=True) as runner:
            for number in range(8):
                runner.spawn(episode(number))
            while runner.is_busy:
                runner.advance()
        return turns, list(passes)

    assert run([0.01 * n for n in range(8)]) == run([0.01 * n for n in range(8, 0, -1)]) == run([0] * 8)
