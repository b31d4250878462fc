"""What only a GPU would show, as far as a CPU and the meta device can."""

from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch
from transformers import LlamaForCausalLM

from infotree.agents import Request, TransformersPolicy
from infotree.train import InfoTreeConfig, InfoTreeTrainer, script
from tests.train import toys


def test_one_process_that_sees_two_gpus_loads_its_models_on_one(tmp_path, monkeypatch, caplog):
    model, maps, load = toys.save_model(tmp_path / "model"), [], LlamaForCausalLM.from_pretrained

    def spy(name, device_map, **options):
        maps.append(device_map)
        return load(name, **options)

    monkeypatch.setattr(LlamaForCausalLM, "from_pretrained", spy)
    monkeypatch.setattr("trl.trainer.utils.PartialState", lambda: SimpleNamespace(device=torch.device("cuda")))
    args = toys.make_config(tmp_path, beta=0.1)
    args._n_gpu = 2
    InfoTreeTrainer(model, "Toy/Counter-v0", args)
    assert maps == [None, None]
    assert "uses one of its 2 GPUs" in caplog.text


def test_a_model_on_two_devices_is_refused(tmp_path):
    model = toys.make_model(toys.make_tokenizer())
    model.model.layers[1].to("meta")
    with pytest.raises(ValueError, match="spread over cpu and meta"):
        toys.make_trainer(tmp_path, model)


def test_a_reference_that_only_one_process_would_load_is_refused(tmp_path, monkeypatch):
    args = toys.make_config(tmp_path, beta=0.1, use_vllm=True)
    for name, value in {"ACCELERATE_USE_FSDP": "true", "FSDP_CPU_RAM_EFFICIENT_LOADING": "true"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("FSDP_VERSION", "2")
    with pytest.raises(ValueError, match="fsdp_cpu_ram_efficient_loading"):
        InfoTreeTrainer("absent", "Toy/Counter-v0", args)


def test_no_pass_of_sampling_or_training_may_use_cudnns_attention(tmp_path):
    trainer, allowed = toys.make_trainer(tmp_path, num_generations=4, prompts_per_step=1), []
    layer = trainer.model.model.layers[0].self_attn
    layer.register_forward_pre_hook(lambda *_: allowed.append(torch.backends.cuda.cudnn_sdp_enabled()))
    TransformersPolicy(trainer.model, trainer.text_tokenizer).generate([Request((1, 2), max_tokens=2, seed=0)])
    trainer.train()
    assert set(allowed) == {False}
    assert torch.backends.cuda.cudnn_sdp_enabled()


@pytest.mark.parametrize(("generation", "bf16"), [(7, False), (8, True)])
def test_bf16_is_not_chosen_where_it_is_only_emulated(monkeypatch, generation, bf16):
    monkeypatch.setattr("trl.GRPOConfig.__post_init__", lambda _: None)  # it would start the device
    monkeypatch.setattr(InfoTreeConfig, "_resolve_batch_size", lambda *_, **__: defaultdict(int))
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.current_device", lambda: 0)
    monkeypatch.setattr("torch.cuda.get_device_properties", lambda _: SimpleNamespace(major=generation))
    monkeypatch.setattr("torch.cuda._check_bf16_tensor_supported", lambda _: True)
    assert InfoTreeConfig("unused").bf16 is bf16


@pytest.mark.parametrize(
    ("flags", "frozen"),
    [
        ("--use_peft --bf16 true", {torch.bfloat16}),
        ("--use_peft --bf16 true --dtype float32", {torch.float32}),
        ("--use_peft", {torch.float32}),
        ("--bf16 true", set()),
    ],
)
def test_only_frozen_weights_are_loaded_in_bfloat16(tmp_path, flags, frozen):
    sound = f"--model_name_or_path {toys.save_model(tmp_path / 'model')} --env Toy/Counter-v0 --output_dir {tmp_path}"
    parameters = list(script.build_trainer(f"{sound} --use_cpu {flags}".split()).model.parameters())
    assert {each.dtype for each in parameters if not each.requires_grad} == frozen
    assert {each.dtype for each in parameters if each.requires_grad} == {torch.float32}
