"""A tiny random model of each real architecture, saved with its real chat template as its makers publish it."""

import json
from dataclasses import dataclass, field

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

from tests.agents.families import tokenizer_of
from tests.agents.policies.tiny_models import DELTA_NET, GEMMA_4, MAMBA_2, with_long_memory


@dataclass(frozen=True)
class Family:
    kind: str  # the config's `model_type`
    template: str
    end: str  # the token that ends a turn
    text: dict = field(default_factory=dict)
    tower: dict | None = None  # of a vision-language model
    processor: tuple[str, str] = ("", "")  # the classes that its preprocessor_config.json names


_IM_END = "<|im_end|>"
_EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
_ROUTED = _EXPERTS | {"n_routed_experts": 4, "n_group": 1, "topk_group": 1}
_LATENT = {"kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 4, "v_head_dim": 8}
_SHARED = _EXPERTS | {"num_experts": 4, "shared_expert_intermediate_size": 16}
_ROPE = {"rope_type": "default", "rope_theta": 1e4, "partial_rotary_factor": 0.5, "mrope_section": [2, 1, 1]}
_QWEN_3_5 = DELTA_NET | {"head_dim": 16, "rope_parameters": _ROPE}
_TOWER = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
_QWEN_SEES = (
    {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 1, "out_hidden_size": 32, "patch_size": 2},
    ("Qwen3VLProcessor", "Qwen2VLImageProcessorFast"),
)
_GEMMA_4_SEES = (
    _TOWER | {"num_key_value_heads": 1, "head_dim": 16, "position_embedding_size": 16, "patch_size": 2},
    ("Gemma4Processor", "Gemma4ImageProcessor"),
)
_WINDOWS = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 12}

FAMILIES = {
    "Llama 3": Family("llama", "llama3_1", "<|eot_id|>"),
    "Qwen2.5": Family("qwen2", "qwen2_5", _IM_END),
    "Qwen3": Family("qwen3", "qwen3", _IM_END),
    "Qwen3-Coder, Qwen3 MoE": Family("qwen3_moe", "qwen3_coder", _IM_END, _EXPERTS | {"num_experts": 4}),
    "Qwen3-Coder-Next": Family("qwen3_next", "qwen3_coder_next", _IM_END, DELTA_NET | _SHARED),
    "Qwen3.5": Family("qwen3_5", "qwen3_5_think", _IM_END, _QWEN_3_5, *_QWEN_SEES),
    "Qwen3.5 MoE": Family("qwen3_5_moe", "qwen3_5_think", _IM_END, _QWEN_3_5 | _SHARED, *_QWEN_SEES),
    "GLM-4.5": Family("glm4_moe", "glm4moe", "<|user|>", _ROUTED),
    "GLM-4.7-Flash": Family(
        "glm4_moe_lite", "glm4_7", "<|user|>", _ROUTED | _LATENT | {"num_key_value_heads": 4, "head_dim": 4}
    ),
    "GLM-5": Family(
        "glm_moe_dsa",
        "glm5",
        "<|user|>",
        _ROUTED | _LATENT | {"num_key_value_heads": 4, "head_dim": 4, "index_head_dim": 8, "index_n_heads": 2},
    ),
    "Gemma 2": Family("gemma2", "gemma", "<end_of_turn>", _WINDOWS),
    "Gemma 3": Family("gemma3_text", "gemma3", "<end_of_turn>", _WINDOWS),
    "Gemma 4": Family("gemma4", "gemma4", "<turn|>", GEMMA_4, *_GEMMA_4_SEES),
    "gpt-oss": Family("gpt_oss", "gptoss", "<|return|>", _WINDOWS | {"num_local_experts": 4, "num_experts_per_tok": 2}),
    "LFM2": Family("lfm2", "lfm2", _IM_END, {"layer_types": ["conv", "full_attention"]}),
    "Nemotron 3": Family("nemotron_h", "nemotron_3_nano", _IM_END, MAMBA_2),
}


def save(family, folder):
    torch.manual_seed(0)
    tokenizer = tokenizer_of(family.template, family.end)
    text = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "max_position_embeddings": 2048}
    text |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8, "initializer_range": 0.1}
    # A published model has spare rows too, and a tokenizer's class may add tokens when it loads.
    text |= {"vocab_size": len(tokenizer) + 8, "eos_token_id": tokenizer.eos_token_id, "bos_token_id": None}
    text |= {"pad_token_id": 0} | family.text
    if family.tower:
        config = AutoConfig.for_model(family.kind, text_config=text, vision_config=dict(family.tower))
        model = AutoModelForImageTextToText.from_config(config)
    else:
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(family.kind, **text))
    _shorten_turns(with_long_memory(model).eval(), tokenizer.eos_token_id)
    for part in (model, tokenizer):
        part.save_pretrained(folder)
    if family.tower:
        classes = dict(zip(("processor_class", "image_processor_type"), family.processor, strict=True))
        (folder / "preprocessor_config.json").write_text(json.dumps(classes))
    return str(folder)


@torch.no_grad()
def _shorten_turns(model, end):
    """Give all states a common direction, and point the end token's output along it."""
    model.get_input_embeddings().weight[:, 0] = 1.0
    states = model.base_model(torch.randint(1, 256, (1, 64))).last_hidden_state[0]
    mean, head = states.mean(0), model.get_output_embeddings().weight
    head[end] = mean / mean.square().sum() * ((states @ head.T).logsumexp(-1).mean() - 1.5)
