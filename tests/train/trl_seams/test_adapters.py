"""Training on from a saved adapter, and names at which there is no model."""

import shutil
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from infotree import cli
from infotree.agents import TransformersPolicy, VLLMPolicy
from infotree.agents.policies.loading import load_processing
from infotree.train import InfoTreeTrainer
from infotree.train.memory.report import workload_of
from tests.train import toys

LORA = {"r": 4, "lora_alpha": 8, "task_type": "CAUSAL_LM"}


def logits(model):
    with torch.no_grad():
        return model.eval()(input_ids=torch.tensor([[1, 2, 7, 3, 4]])).logits


def saved_logits(folder):
    return logits(TransformersPolicy.load(str(folder)).model)


def save_adapter(base, folder, **options):
    torch.manual_seed(0)
    get_peft_model(base, LoraConfig(init_lora_weights=False, **LORA, **options)).save_pretrained(folder)
    toys.make_tokenizer().save_pretrained(folder)


def trainer_on(model, folder, use_peft, **options):
    config = toys.make_config(folder, **{"num_generations": 4, "max_completion_length": 16} | options)
    return InfoTreeTrainer(model, "Toy/Counter-v0", config, peft_config=LoraConfig(**LORA) if use_peft else None)


@pytest.fixture(autouse=True)
def _adapter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_adapter(AutoModelForCausalLM.from_pretrained(toys.save_model(tmp_path / "base")), "first")


@pytest.mark.parametrize("use_peft", [True, False])
@pytest.mark.slow_after_first
def test_a_run_starts_from_the_adapter_keeps_it_as_its_reference_and_saves_what_it_learned(use_peft):
    start, exact = saved_logits("first"), {"atol": 0 if use_peft else 1e-5, "rtol": 0}  # merging rounds
    assert (start - saved_logits("base")).abs().max() > 0.05
    options = {"beta": 0.1, "max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    trainer = trainer_on("first", "second", use_peft, **options)
    torch.testing.assert_close(logits(trainer.model), start, **exact)
    trained = [name for name, weight in trainer.model.named_parameters() if weight.requires_grad]
    assert len(trained) == (8 if use_peft else len(list(trainer.model.parameters())))
    trainer.train()
    trainer.save_model()
    assert ((end := logits(trainer.model)) - start).abs().max() > 1e-3
    assert torch.equal(saved_logits("second"), end)
    assert Path("second/adapter_config.json").exists() == use_peft

    resumed = trainer_on("first", "second", use_peft, **options)
    resumed.train("second/checkpoint-1")
    assert torch.equal(logits(resumed.model), end)
    for each in (trainer, resumed):
        with each._reference_model() as reference:
            torch.testing.assert_close(logits(reference), start, **exact)
    assert torch.equal(logits(trainer_on("second/checkpoint-2", "third", use_peft).model), end)


@pytest.mark.slow
def test_the_command_trains_on_from_its_own_checkpoint_and_leaves_that_in_place(caplog):
    flags = "train --env Toy/Counter-v0 --use_peft --use_cpu --max_steps 2 --save_steps 2 --learning_rate 0.01 "
    flags += "--num_generations 4 --prompts_per_step 2 --max_completion_length 16 --output_dir run --model_name_or_path"
    cli.main([*flags.split(), "base", "--lora_r", "2"])
    first = saved_logits("run")
    cli.main([*flags.split(), "run/checkpoint-2", "--max_steps", "1", "--learning_rate", "0"])
    assert "keeps its own r=2." in caplog.text
    assert not torch.equal(first, saved_logits("base"))
    assert torch.equal(saved_logits("run"), first)
    assert torch.equal(saved_logits("run/checkpoint-2"), first)


@pytest.mark.parametrize("name", ["base", "first"])
def test_an_adapter_that_lies_beside_its_base_counts_once_and_only_if_it_is_named(name):
    save_adapter(AutoModelForCausalLM.from_pretrained("base"), "base", target_modules=["k_proj"])
    assert torch.equal(logits(trainer_on(name, "second", True).model), saved_logits(name))


def test_the_adapters_own_tokenizer_is_used_if_it_has_one():
    Path("first/chat_template.jinja").write_text(own := toys.TEMPLATE + "{# own #}")
    assert trainer_on("first", "second", True).processing_class.chat_template == own
    Path("first/tokenizer_config.json").unlink()
    assert trainer_on("first", "second", True).processing_class.chat_template == toys.TEMPLATE


def test_doctor_counts_the_saved_adapter_on_its_base():
    def shape(flags):
        return workload_of(f"--use_peft --model_name_or_path {flags}".split(), 1, 24, None, 10).shape

    assert shape("first") == shape("base --lora_r 4") != shape("base")


def test_what_would_lose_the_adapter_is_refused():
    for folder, use_peft in [("first", False), ("base", True)]:
        with pytest.raises(ValueError, match="Choose another output_dir"):
            trainer_on("first", folder, use_peft)
    base = AutoModelForCausalLM.from_pretrained(toys.save_model("tied", "gpt2"))
    save_adapter(base, "head", modules_to_save=["lm_head"], fan_in_fan_out=True)
    with pytest.raises(ValueError, match="tied embeddings"):
        trainer_on("head", "second", False)
    shutil.rmtree("base")
    with pytest.raises(FileNotFoundError, match=r"no model folder .*base\. The adapter first needs it"):
        trainer_on("first", "second", True)


@pytest.mark.parametrize("name", ["./nomodel", "runs/a/checkpoint-1", "nomodel/"])
def test_a_missing_folder_is_named_everywhere(name, monkeypatch):
    monkeypatch.setattr("transformers.PreTrainedModel.from_pretrained", None)  # nothing may load first
    Path("run.yaml").write_text("env: Toy/Counter-v0\noutput_dir: out")
    rows = Dataset.from_dict({"prompt": ["a"]})
    for kind, load in [
        ("model", lambda: cli.main(f"train --config run.yaml --model_name_or_path {name}".split())),
        ("model", lambda: cli.main(f"doctor --config run.yaml --gpu-memory 24 --model_name_or_path {name}".split())),
        ("model", lambda: cli.main(f"eval --env Toy/Counter-v0 --output-dir out --model {name}".split())),
        ("model", lambda: trainer_on(name, "out", False)),
        ("model", lambda: TransformersPolicy.load(name)),
        ("model", lambda: VLLMPolicy.load(name)),
        ("tokenizer", lambda: load_processing(name)),
        ("reward model", lambda: InfoTreeTrainer("base", name, toys.make_config("out"), rows)),
    ]:
        with pytest.raises((FileNotFoundError, SystemExit), match=rf"There is no {kind} folder {name}\.$"):
            load()


def test_a_folder_without_a_model_points_to_one_inside():
    shutil.copytree("first", "run/checkpoint-3")
    with pytest.raises(FileNotFoundError, match=r"run is not the folder of a model.*such as run/checkpoint-3"):
        trainer_on(Path("run"), "out", False)
