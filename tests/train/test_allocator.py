import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from infotree.cli import main
from infotree.search import Tree, load_trees
from infotree.train.learners.allocator import Allocator, Labels, calibration_error, features_of, roc_auc
from tests.agents.policies.tiny_models import GEMMA_4, tiny
from tests.train import toys


def synthetic(count, informative=True):
    generator = torch.Generator().manual_seed(0)
    features = 50 + 20 * torch.randn(count, 11, generator=generator)
    chance = ((features[:, 0] - 50) / 10 * informative - 2).sigmoid()
    return Labels(features, torch.rand(count, generator=generator) < chance, torch.arange(count) % 5 == 0)


@pytest.mark.parametrize(("informative", "low", "high"), [(True, 0.8, 0.95), (False, 0.4, 0.6)])
def test_one_epoch_finds_a_signal_if_there_is_one_and_is_calibrated(informative, low, high):
    allocator, labels = Allocator(11), synthetic(5000, informative)
    allocator.fit(labels)
    figures = allocator.assess(labels)
    assert low < figures["roc_auc"] < high
    assert figures["calibration_error"] < 0.05


def test_held_out_prompts_are_never_fitted_on():
    labels, first, second = synthetic(200), Allocator(11), Allocator(11)
    first.fit(labels)
    second.fit(Labels(labels.features + labels.held_out[:, None], labels.rescued ^ labels.held_out, labels.held_out))
    assert first.chances(labels.features) == second.chances(labels.features)


@pytest.mark.parametrize("attention", ["eager", "sdpa"])
def test_the_mean_state_is_over_all_tokens_though_gemma_4_can_drop_them(attention):
    model, ids = tiny("gemma4_text", attn_implementation=attention, **GEMMA_4).eval(), tuple(range(1, 12))
    (features,) = features_of(model, [Tree("task", prompt_ids=ids)])
    torch.testing.assert_close(features[:-3], model.model(torch.tensor([ids])).last_hidden_state[0].mean(0))


def test_the_figures_by_hand():
    chances, outcomes = np.array([0.1, 0.4, 0.4, 0.8]), np.array([False, False, True, True])
    assert roc_auc(chances, outcomes) == 3.5 / 4
    assert calibration_error(chances, outcomes) == pytest.approx((0.1 + 0.4 + 0.6 + 0.2) / 4)


def test_a_file_that_is_no_allocator_or_a_newer_one_is_refused_by_name(tmp_path):
    path = tmp_path / "head"
    with pytest.raises(ValueError, match="head cannot be read"):
        Allocator.load(path)
    save_file({"weight": torch.zeros(1)}, path)
    with pytest.raises(ValueError, match="head is not an allocator"):
        Allocator.load(path)
    save_file(Allocator(5).state_dict(), path, {"format_version": "2"})
    with pytest.raises(ValueError, match="format_version 2"):
        Allocator.load(path)
    Allocator(5).save(path)
    with pytest.raises(ValueError, match="hidden size 2, and this one's is 32"):
        toys.make_trainer(tmp_path, rescue="allocator", allocator=str(path))


@pytest.mark.slow
def test_one_command_fits_it_on_a_runs_trees_and_the_next_run_uses_it(tmp_path, capsys):
    options = {"env": toys.CounterEnv(40), "num_generations": 2, "prompts_per_step": 40, "learning_rate": 0.0}
    logging = toys.make_trainer(tmp_path / "log", rescue="all", max_steps=2, **options)
    logging.train()
    logging.save_model()
    main(["fit-allocator", str(tmp_path / "log")])
    assert "roc_auc" in capsys.readouterr().out

    path = tmp_path / "log" / "allocator.safetensors"
    use = {"rescue": "allocator", "allocator": str(path), "rescue_share": 0.25, "rescue_at_random": 0.0}
    trainer = toys.make_trainer(tmp_path / "use", **use, **options)
    trainer.train()
    asked = [tree for tree in load_trees(tmp_path / "use" / "trees") if tree.rescue_chance is not None]
    # The features of a logged tree, rescue and all, are those that the allocator saw before the rescue.
    offline = Allocator.load(path)[0].chances(features_of(trainer.model.eval(), asked))
    assert offline == pytest.approx([tree.rescue_chance for tree in asked], abs=1e-6)
    rescued = [bool(tree.rescue) for tree in sorted(asked, key=lambda tree: -tree.rescue_chance)]
    assert rescued == sorted(rescued, reverse=True)
    assert sum(rescued) == int(len(asked) / 4 + 0.5) > 0

    with pytest.raises(SystemExit, match="no tree that was rescued by lot"):
        main(["fit-allocator", str(tmp_path / "use")])
