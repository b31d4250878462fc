"""The correction for a sampler's mismatch, against TRL's own. It needs no vLLM: the sampled figures are shifted."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from infotree.train.update.importance import MODES, Mismatch, importance_weights, summarise_mismatch
from tests.train import toys


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ("token_truncate", [[3, 2, 1], [0.5, 2, 1]]),
        ("token_mask", [[0, 2, 1], [0, 2, 1]]),
        ("sequence_truncate", [[3, 3, 3], [0.8, 0.8, 0.8]]),
        ("sequence_mask", [[0, 0, 0], [0.8, 0.8, 0.8]]),
    ],
)
def test_ratios_out_of_bounds_are_truncated_or_masked(mode, expected):
    weights, _ = importance_weights(torch.tensor([[4, 2, 1], [0.4, 2, 1]]).log(), mode, 0.5, 3.0)
    torch.testing.assert_close(weights, torch.tensor(expected, dtype=torch.float32))


def test_the_masked_share_of_long_episodes_counts_tokens_over_all_processes():
    parts = [Mismatch(), Mismatch(), Mismatch()]
    for part, length in zip(parts, (200, 50, 0), strict=True):
        log_ratios = torch.full((1, length), 0.012)
        part.add(log_ratios[0], *(each[0] for each in importance_weights(log_ratios, "sequence_mask", None, 3.0)))
    expected = {"masked": 0.8, "truncated": 0, "weight": 0.2 * math.exp(0.6), "gap": 0.012, "gap_max": 0.012}
    assert summarise_mismatch(parts) == pytest.approx({f"sampler/{name}": value for name, value in expected.items()})
    assert summarise_mismatch(parts[2:]) == {}


def train(folder, corrector, mode, **options):
    """The corrector is "ours", "trl" or None."""
    trainer = toys.make_trainer(
        folder, toys.save_model(folder / "model"), max_grad_norm=0.0, optim="sgd", learning_rate=0.3, **options
    )
    args, roll_out = trainer.args, trainer.roll_out

    def shifted_roll_out(batch):
        args.use_vllm = False
        steps, rng = roll_out(batch), np.random.default_rng(0)
        args.use_vllm, trainer.use_vllm = corrector == "ours", corrector is not None
        noise = lambda row: rng.normal(0, 0.3, len(row.logprobs)).astype(np.float32)  # noqa: E731
        return [[replace(row, logprobs=row.logprobs + noise(row)) for row in rows] for rows in steps]

    trainer.roll_out = shifted_roll_out
    trainer.vllm_importance_sampling_correction |= corrector == "trl"
    for holder in (args, trainer):
        holder.vllm_importance_sampling_mode = mode
        holder.vllm_importance_sampling_clip_min, holder.vllm_importance_sampling_clip_max = 0.7, 1.4
    return toys.train_for_gradients(trainer), trainer.state.log_history[0]


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in MODES),
        *(("token_mask", {"loss_type": name}) for name in ("cispo", "sapo", "vespo")),
        ("token_truncate", {"loss_type": "luspo", "importance_sampling_level": "sequence"}),
        ("token_mask", {"loss_type": "grpo", "num_iterations": 2, "max_steps": 2, "beta": 0.2, "epsilon": 0.02}),
        ("token_truncate", {"off_policy_mask_threshold": 0.01}),
    ],
    ids=str,
)
@pytest.mark.slow_after_first
def test_the_gradient_is_that_of_trls_correction(tmp_path, mode, options):
    (ours, log), (trls, _), (plain, _) = (train(tmp_path / str(c), c, mode, **options) for c in ("ours", "trl", None))
    torch.testing.assert_close(ours, trls, atol=1e-6, rtol=1e-4)
    assert (ours[0] - plain[0]).norm() > 0.05 * plain[0].norm()
    changed, other = ("masked", "truncated") if mode.endswith("mask") else ("truncated", "masked")
    assert 0 == log[f"sampler/{other}"] < log[f"sampler/{changed}"] < 1
