"""Training on pictures, against plain passes of the model and against stock TRL."""

import pytest
import torch
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from benchmarks import pictures as benchmark
from infotree.agents import Agent, ChatFormat, Request, TransformersPolicy
from infotree.agents.image_spans import Picture
from infotree.agents.policies.transformers import cached_stream
from infotree.agents.vision import vision_of
from infotree.cli import main
from infotree.search import Strategy, TreeSearch, load_trees
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from tests.agents import seeing
from tests.train import toys
from tests.train.drop_in import scripts

FAMILIES = ["idefics3", "llava", "gemma3", "qwen2_vl"]
PLAIN = {"max_grad_norm": 0.0, "optim": "sgd", "max_completion_length": 200, "prompts_per_step": 6}


def whole_gradient(model, loss):
    gradients = torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)
    return torch.cat([each.flatten() for each in gradients if each is not None])


@pytest.mark.parametrize(
    ("family", "options"),
    [*((family, {}) for family in FAMILIES), ("idefics3", {"pack_trees": False}), ("llava", {"history_turns": 1})],
    ids=str,
)
@pytest.mark.slow_after_first
def test_sampler_and_trainer_agree_with_the_models_own_pass_on_trees_with_forks(tmp_path, family, options):
    (model, processor), reference = seeing.make(family), seeing.make(family)[0]
    config = toys.make_config(tmp_path, initial_rollouts=10, **PLAIN | options)
    trainer = InfoTreeTrainer(model, seeing.ColourEnv("task"), config, processing_class=processor)
    (gradient,) = toys.train_for_gradients(trainer)

    trees, total, tokens = list(load_trees(tmp_path / "trees")), 0, 0
    assert any(node.turn.pictures and len(node.children) > 1 for tree in trees for node in tree.nodes)
    assert any(model.config.image_token_id in node.turn.ids for tree in trees for node in tree.nodes)
    for tree, leaf in [(each, leaf) for each in trees for leaf in each.leaves]:
        for nodes, own in tree.views(leaf):
            recorded = torch.tensor([each for node in nodes[-own:] for each in node.turn.logprobs])
            exact = seeing.exact_logprobs(reference, processor, tree, leaf, nodes)[-len(recorded) :]
            torch.testing.assert_close(recorded, exact.detach(), atol=1e-4, rtol=0)
            credits = [tree.credits(leaf)[node.depth - 1] for node in nodes[-own:] for _ in node.turn.ids]
            trained = [credit * each for credit, each in zip(credits, exact, strict=True) if credit is not None]
            total, tokens = total - sum(trained), tokens + len(trained)
    assert gradient.norm() > 1e-2
    torch.testing.assert_close(gradient, whole_gradient(reference, total / tokens), atol=1e-5, rtol=1e-3)
    assert len(list((tmp_path / "trees/pictures").iterdir())) == len(trees)  # a task's and its tool's are the same


def test_a_picture_that_leaves_share_goes_through_the_vision_tower_once_to_sample_and_once_to_train(tmp_path):
    (model, processor), seen = seeing.make("llava"), []
    model.model.multi_modal_projector.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    env = seeing.ColourEnv("task", max_tool_calls=0)
    env.grade = lambda task, answer: len(answer) % 2 == 0  # so that each tree has something to train
    options = {"prompts_per_step": 2, "num_generations": 32, "per_device_train_batch_size": 64}
    config = toys.make_config(tmp_path, activation_checkpointing=False, **PLAIN | options)
    InfoTreeTrainer(model, env, config, processing_class=processor).train()
    assert all(tree.is_mixed for tree in load_trees(tmp_path / "trees"))
    assert seen == [2, 2]


def test_a_picture_is_read_whole_when_the_cache_has_lost_its_end_or_a_pass_is_short(monkeypatch):
    model, processor = seeing.make()
    chat, policy = ChatFormat(processor), TransformersPolicy(model, processor, batch_size=1)
    cards = [Picture.of(seeing.picture(colour)) for colour in "rg"]
    prompts = [chat.prompt_with("?", (), [cards[n % 2], cards[n // 2 % 2]]) for n in range(12)]
    requests = [Request(ids, 3, seed=1, pictures=shown) for ids, shown in prompts]
    expected = [policy._generate_padded([request])[0].logprobs for request in requests]
    assert len(set(expected)) == 4
    for most, span in ((2048, 256), (5, 3)):
        monkeypatch.setattr(cached_stream, "_PROMPT_TOKENS", most)
        monkeypatch.setattr(cached_stream, "_SPAN_TOKENS", span)
        torch.testing.assert_close([each.logprobs for each in policy.generate(requests)], expected, atol=1e-4, rtol=0)


def test_a_policy_without_the_processor_refuses_pictures():
    model, processor = seeing.make()
    agent = Agent(TransformersPolicy(model, processor.tokenizer), ChatFormat(processor), 8)
    with pytest.raises(ValueError, match="processor in place of its tokenizer"):
        TreeSearch(agent, Strategy.preset("flat", 2)).grow(seeing.ColourEnv("task"), [0])


@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.slow_after_first
def test_flat_on_a_scripts_pictures_equals_stock_grpo(tmp_path, family):
    rows = [{"prompt": [{"role": "user", "content": "?" * n}], "image": seeing.picture("rg"[n - 1])} for n in (1, 2)]

    def trainer(kind, config, **options):
        model, processor = seeing.make(family)
        model.lm_head.register_forward_hook(  # TRL cannot take a sampled picture token
            lambda *call: call[2].index_fill(-1, torch.tensor([*vision_of(processor).reserved]), -1e9)
        )
        args = config(
            str(tmp_path), **scripts.OPTIONS | {"max_completion_length": 6, "log_completions": True}, **options
        )
        reward = lambda completion_ids, **_: [float(sum(ids) % 3) for ids in completion_ids]  # noqa: E731
        return kind(model, reward, args, Dataset.from_list(rows), processing_class=processor)

    with scripts.sampling_with() as samples:
        ours = toys.train_for_gradients(trainer(InfoTreeTrainer, InfoTreeConfig, strategy="flat"))
    stock = trainer(GRPOTrainer, GRPOConfig)
    stock._generate_single_turn = lambda contexts, *_, **__: ([samples[tuple(c)].pop() for c in contexts], None, None)
    assert ours[0].norm() > 1e-3
    torch.testing.assert_close(ours, toys.train_for_gradients(stock), atol=2e-6, rtol=1e-4)


@pytest.mark.parametrize(
    "wrap",
    [lambda card: card, lambda card: [{"type": "text", "text": "<image>"}, {"type": "image", "image": card}]],
    ids=["ours", "trls"],
)
@pytest.mark.slow
def test_a_scripts_tool_shows_a_picture(tmp_path, wrap, monkeypatch):
    def look() -> list:
        """Turn the card over."""
        return wrap(seeing.picture("r"))

    (model, processor), reference = seeing.make(), seeing.make()[0]
    call = {"type": "function", "function": {"name": "look", "arguments": {}}}
    monkeypatch.setattr(  # this template has no parser in TRL
        "infotree.train.trl_seams.conventions.Conventions.message",
        lambda self, ids, *_: {"role": "assistant", "content": "", "tool_calls": [call] * ("look" in self.text(ids))},
    )
    processor.tokenizer.response_template = {"fields": {"content": {}}, "start_anchor": ":"}
    args = InfoTreeConfig(str(tmp_path), **scripts.OPTIONS)
    data = Dataset.from_list([{"prompt": [{"role": "user", "content": "?"}]}] * 2)
    reward = lambda completion_ids, **_: [float(len(ids) % 2) for ids in completion_ids]  # noqa: E731
    InfoTreeTrainer(model, reward, args, data, processing_class=processor, tools=[look]).train()
    seen = [(tree, leaf) for tree in load_trees(tmp_path / "trees") for leaf in tree.leaves if tree.shown(leaf)]
    assert seen
    for tree, leaf in seen:
        recorded = torch.tensor([each for node in tree.path(leaf) for each in node.turn.logprobs])
        torch.testing.assert_close(recorded, seeing.exact_logprobs(reference, processor, tree, leaf), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_run_from_a_folder_saves_a_model_that_infotree_eval_shows_pictures_to(tmp_path):
    env = ["--env", "tests.agents.seeing:ColourEnv", "--env_kwargs", '{"data": "task"}']
    flags = f"--max_steps 1 --prompts_per_step 2 --use_cpu --max_completion_length 64 --output_dir {tmp_path}/run"
    main(["train", "--model_name_or_path", seeing.save(tmp_path / "model"), *env, *flags.split()])
    flags = f"--model {tmp_path}/run --limit 2 --max-tokens 8 --output-dir {tmp_path}/eval"
    main(["eval", *(word.replace("_kw", "-kw") for word in env), *flags.split()])
    episodes = list(load_trees(tmp_path / "eval/episodes.jsonl"))
    assert [tree.pictures[0].picture.image.size for tree in episodes] == [(24, 16)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("cards", "low", "high"), [("task", 0.9, 1), ("blank", 0.15, 0.35)])
def test_a_tiny_model_learns_from_pictures_and_not_from_blank_ones(tmp_path, cards, low, high):
    assert low <= benchmark.tiny(cards, 10, tmp_path)[1] <= high
