"""One script through both trainers, on the same samples. Stock TRL writes its own prompts and runs its own tools."""

import math

import pytest
import torch
from datasets import Dataset
from transformers import AutoConfig, AutoModelForSequenceClassification
from trl import GRPOConfig, GRPOTrainer

from infotree import tool_call
from tests.train import toys
from tests.train.drop_in import scripts

pytestmark = pytest.mark.filterwarnings("ignore:You are using 'environment_factory'")

FIGURES = ("reward", "completions/", "tools/", "frac_reward_zero_std", "loss", "own/")


def compare(folder, make_script, write=None, **options):
    """Returns our figures, for the test to check that the case it means did occur."""
    options |= {"log_completions": True, "num_completions_to_print": 0, "disable_dropout": True}
    ours = scripts.make_trainer(folder / "ours", make_script(), strategy="flat", **options)
    with scripts.sampling_with(write) as samples:
        our_gradients = toys.train_for_gradients(ours)

    stock = scripts.make_trainer(folder / "stock", make_script(), GRPOTrainer, GRPOConfig, **options)
    # TRL also samples after results that fill the budget exactly, and throws that away.
    stock._generate_single_turn = lambda contexts, *_, **__: (
        [samples[tuple(ids)].pop() if tuple(ids) in samples else [0] for ids in contexts],
        None,
        None,
    )
    stock_gradients = toys.train_for_gradients(stock)

    assert not any(samples.values())
    (our_episodes, our_numbers), (stock_episodes, stock_numbers) = table(ours), table(stock)
    assert our_episodes == stock_episodes
    torch.testing.assert_close(our_numbers, stock_numbers, atol=1e-5, rtol=1e-4, equal_nan=True)
    assert our_gradients[0].norm() > 1e-3
    torch.testing.assert_close(our_gradients, stock_gradients, atol=2e-6, rtol=1e-4)
    figures, theirs = ours.state.log_history[0], stock.state.log_history[0]
    shared = {name: value for name, value in theirs.items() if name.startswith(FIGURES)}
    if options.get("scale_rewards") == "batch" or "multi_objective_aggregation" in options:
        del shared["frac_reward_zero_std"]  # there TRL's is of the batch, and ours is still of the groups
    assert {name: figures[name] for name in shared} == pytest.approx(shared, abs=1e-5)
    return figures


def table(trainer):
    logs = trainer._logs
    texts = map(repr, zip(logs["prompt"], logs["completion"], *logs["extra"].values(), strict=True))
    numbers = zip(*logs["rewards"].values(), logs["advantages"], strict=True)
    rows = sorted(zip(texts, numbers, strict=True), key=lambda row: (row[0], round(row[1][-1], 3)))
    return [list(logs["rewards"]), *(text for text, _ in rows)], torch.tensor([each for _, each in rows])


def letters(prompts, completions, letter, trainer_state, log_metric, log_extra, **_):
    log_metric("own/step", trainer_state.max_steps)
    log_extra("letter", letter)
    texts = map(repr, zip(prompts, completions, strict=True))
    return [text.count(wanted) % 3 == 0 for text, wanted in zip(texts, letter, strict=True)]


async def sometimes(completion_ids, **_):
    return [None if sum(ids) % 3 == 0 else math.sin(sum(ids)) for ids in completion_ids]


def reward_model():
    _, tokenizer = scripts.model_and_tokenizer()
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = AutoConfig.for_model("llama", vocab_size=len(tokenizer), num_labels=1, initializer_range=0.3, **sizes)
    config.name_or_path = "own/judge"
    return AutoModelForSequenceClassification.from_config(config).eval(), tokenizer


def with_rewards(is_chat=True):
    texts = Dataset.from_dict({"prompt": ["<|im_start|>user\nab", "1 2"], "letter": ["a", "1"]})
    model, tokenizer = reward_model()
    return {
        "reward_funcs": [letters, sometimes, model],
        "reward_processing_classes": [None, None, tokenizer],
        "train_dataset": scripts.chats("ab", "1 2", letter=["a", "1"]) if is_chat else texts,
    }


@pytest.mark.parametrize(
    ("is_chat", "options"),
    [
        (False, {}),
        (True, {"mask_truncated_completions": True}),
        (True, {"scale_rewards": "batch", "family": "llama3"}),
        (False, {"multi_objective_aggregation": "normalize_then_sum", "loss_type": "grpo"}),
    ],
    ids=str,
)
@pytest.mark.slow_after_first
def test_reward_funcs(tmp_path, is_chat, options):
    options = options | {"reward_weights": [1.0, 0.5, 2.0], "max_completion_length": 24}
    write = scripts.writer() if is_chat else None
    figures = compare(tmp_path, lambda: with_rewards(is_chat), write, **options)
    assert figures["completions/clipped_ratio"] > 0
    assert {"rewards/sometimes/std", "rewards/judge/mean", "own/step"} <= set(figures)


def test_episodes_that_no_function_grades(tmp_path, caplog):
    script = {"reward_funcs": sometimes, "train_dataset": scripts.chats("ab", "1 2")}
    figures = compare(tmp_path, lambda: script, scripts.writer(), max_completion_length=24)
    assert figures["failures/unrewarded"] == 12 - 2 * figures["tree/leaves"] > 0
    assert figures["failures/dropped"] == 0
    assert "Every reward function returned None" in caplog.text


CALLS = [
    *(tool_call(name, n=n) for name in ("halve", "invert") for n in (0, 3)),
    tool_call("halve", m=1),
    tool_call("nothing"),
    '<tool_call>{"name": </tool_call>',
]


def said(completions, **_):
    return [len(repr(messages)) % 5 for messages in completions]


@pytest.mark.parametrize(
    "options",
    [
        {"max_tool_calling_iterations": 2},
        {"max_completion_length": 150, "mask_truncated_completions": True},
        {"max_tool_calling_iterations": 1, "family": "qwen2_5"},
    ],
    ids=str,
)
@pytest.mark.slow_after_first
def test_tools(tmp_path, options):
    script = {
        "reward_funcs": [scripts.length, said],
        "train_dataset": scripts.chats("ab", "1 2"),
        "tools": [scripts.invert, scripts.halve],
    }
    figures = compare(tmp_path, lambda: script, scripts.writer(*CALLS, share=0.8), **options)
    assert 0 < figures["tools/failure_frequency"] < 1
    assert figures["truncated/env"] > 0


@pytest.mark.parametrize("spare", [0, -1, 1])
@pytest.mark.slow_after_first
def test_results_that_only_just_fit(tmp_path, spare):
    call = tool_call("halve", n=4) + scripts.END
    results = "\n<|im_start|>user\n<tool_response>\n2\n</tool_response><|im_end|>\n<|im_start|>assistant\n"
    most = len(scripts.model_and_tokenizer()[1].encode(call + results)) + spare
    script = {"reward_funcs": [scripts.length, said], "train_dataset": scripts.chats(*"ab"), "tools": [scripts.halve]}

    def write(context, rng):
        return rng.choice([call, "a" + scripts.END, "b1" + scripts.END])

    figures = compare(tmp_path, lambda: script, write, max_completion_length=most, mask_truncated_completions=True)
    assert (figures["truncated/env"] > 0, figures["truncated/token_limit"] > 0) == (spare < 0, spare >= 0)


@pytest.mark.slow
def test_a_result_that_is_far_too_long_is_dropped_as_trl_drops_it(tmp_path):
    def dump() -> str:
        """Dump."""
        return "word " * 15_000

    def write(context, rng):
        return rng.choice([tool_call("dump"), "a", "b1"]) + scripts.END

    script = {"reward_funcs": [scripts.length, said], "train_dataset": scripts.chats(*"ab"), "tools": [dump]}
    assert compare(tmp_path, lambda: script, write)["truncated/env"] > 0


class Quiet(scripts.Tally):
    def reset(self, **row):
        assert "environment" not in row
        super().reset(**row)

    async def get_reward(self):
        return self.total % 3


def totals(environments, environment, **_):
    return [each.total / len(name) for each, name in zip(environments, environment, strict=True)]


ROUTED = {
    "reward_funcs": totals,
    "train_dataset": scripts.chats("ab", "1 2", goal=[2, 5], environment=["tally", "quiet"]),
    "tools": [scripts.halve],
    "environment_factory": {"tally": scripts.Tally, "quiet": Quiet},
}


@pytest.mark.parametrize("script", [ROUTED, {"environment_factory": scripts.Tally}], ids=["routed", "no data set"])
@pytest.mark.slow_after_first
def test_environment_factory(tmp_path, script):
    options = {} if script is ROUTED else {"gradient_accumulation_steps": 1}  # its rows are alike, so groups could mix
    figures = compare(tmp_path, lambda: script, scripts.writer(*scripts.ADDS, CALLS[0]), **options)
    assert figures["rewards/Tally/std"] > 0
