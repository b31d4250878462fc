"""A tiny gpt-oss whose experts are stored in MXFP4, as in the published checkpoints."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, GptOssConfig, GptOssForCausalLM, Mxfp4Config

from infotree.train import InfoTreeTrainer, script
from infotree.train.trl_seams.loading import loading_models
from tests import manual
from tests.train import toys

FP4 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6])


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Gives the checkpoint's folder, and the values that its weights stand for."""
    folder, tokenizer = tmp_path_factory.mktemp("gpt-oss"), toys.make_tokenizer()
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "head_dim": 8, "num_local_experts": 4}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "num_experts_per_tok": 2}
    config = GptOssConfig(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **sizes)
    GptOssForCausalLM(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    values = load_file(folder / "model.safetensors")
    stored = dict(values)
    for name in [name for name in values if name.endswith(("gate_up_proj", "down_proj"))]:
        codes = torch.randint(16, stored.pop(name).mT.shape)  # each row is one block of 32 values
        values[name] = FP4[codes].mT / 64
        stored[f"{name}_blocks"] = (codes[..., ::2] + 16 * codes[..., 1::2]).to(torch.uint8).unsqueeze(2).contiguous()
        stored[f"{name}_scales"] = torch.full((*codes.shape[:2], 1), 127 - 6, dtype=torch.uint8)
    save_file(stored, folder / "model.safetensors", {"format": "pt"})
    set_method(folder, "mxfp4")
    return str(folder), values


def set_method(folder, method):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"quantization_config": {"quant_method": method}}))


def assert_has(model, values):
    torch.testing.assert_close(dict(model.state_dict()), dict(values), rtol=0, atol=0)


@pytest.mark.slow
def test_it_trains_by_name_where_transformers_would_keep_it_quantised(published, tmp_path, monkeypatch):
    # With Triton and a GPU, this check passes. Without them, it turns to dequantising, which would hide a fault.
    monkeypatch.setattr(
        "transformers.quantizers.quantizer_mxfp4.Mxfp4HfQuantizer.validate_environment", lambda *_, **__: 0
    )
    folder, values = published
    flags = f"--model_name_or_path {folder} --env Toy/Counter-v0 --output_dir {tmp_path} --use_cpu --max_steps 1"
    flags += (
        " --prompts_per_step 2 --num_generations 8 --max_completion_length 32 --learning_rate 0.01 --warmup_steps 0"
    )
    trainer = script.build_trainer(flags.split())
    assert_has(trainer.model, values)
    trainer.train()
    trainer.save_model(tmp_path)
    trained, experts = trainer.model.state_dict(), "model.layers.0.mlp.experts.down_proj"
    assert not torch.equal(trained[experts], values[experts])
    assert_has(AutoModelForCausalLM.from_pretrained(tmp_path), trained)


def test_with_a_colocated_vllm_it_is_refused_and_the_manuals_copy_is_accepted(published, tmp_path, monkeypatch):
    (folder, values), args = published, toys.make_config(tmp_path, use_vllm=True)
    with pytest.raises(ValueError, match=r"stored in MXFP4.*dequantised copy"):
        InfoTreeTrainer(folder, "Toy/Counter-v0", args)
    model = AutoModelForCausalLM.from_pretrained(folder, quantization_config=Mxfp4Config(dequantize=True))
    with pytest.raises(ValueError, match="stored in MXFP4"):  # vLLM would start from the model's files
        InfoTreeTrainer(model, "Toy/Counter-v0", args)
    monkeypatch.chdir(tmp_path)
    manual.run("gpus.md", {"openai/gpt-oss-20b": folder})
    copy = "gpt-oss-bf16"
    with loading_models(None, copy, args, {}):
        assert_has(AutoModelForCausalLM.from_pretrained(copy), values)


def test_a_server_may_have_another_copy_so_it_gets_a_warning(tmp_path, caplog):
    set_method(folder := toys.save_model(tmp_path), "fp8")
    with loading_models(None, folder, toys.make_config(tmp_path, use_vllm=True, vllm_mode="server"), {}):
        assert "stored in FP8" in caplog.text


def test_a_model_that_was_loaded_in_mxfp4_is_refused_with_the_remedy(tmp_path):
    model = toys.make_model(toys.make_tokenizer())
    model.quantization_method = Mxfp4Config().quant_method  # as transformers marks it; keeping MXFP4 needs Triton
    with pytest.raises(ValueError, match=r"Mxfp4Config\(dequantize=True\)"):
        toys.make_trainer(tmp_path, model)
