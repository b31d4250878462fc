"""Small random models, and their distributions by a plain forward pass over a whole text."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from tests.agents.families import tokenizer_of

TOKENIZER = tokenizer_of()
GEMMA_4 = {  # its last two layers read the keys and values of the first two
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "sliding_window": 6,
    "head_dim": 8,
    "global_head_dim": 16,
    "vocab_size_per_layer_input": 400,
    "hidden_size_per_layer_input": 4,
    "final_logit_softcapping": 30.0,
}
DELTA_NET = {  # the linear attention of Qwen3.5
    "num_hidden_layers": 3,
    "layer_types": ["linear_attention", "full_attention", "linear_attention"],
    "linear_key_head_dim": 4,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
MAMBA_2 = {  # as in Nemotron 3
    "num_hidden_layers": 4,
    "layers_block_type": ["linear_attention", "mlp", "full_attention", "linear_attention"],
    "mamba_num_heads": 4,
    "mamba_head_dim": 4,
    "ssm_state_size": 4,
    "n_groups": 2,
    "chunk_size": 16,
}
HYBRIDS = [
    ("qwen3_5_text", DELTA_NET),
    ("nemotron_h", MAMBA_2),
    ("lfm2", {"layer_types": ["conv", "full_attention"]}),
]


def tiny(kind, positions=64, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "max_position_embeddings": positions}
    if kind != "gpt2":
        sizes |= {"intermediate_size": 32, "num_key_value_heads": 1}
    tokens = {"vocab_size": len(TOKENIZER), "bos_token_id": None, "eos_token_id": None}
    # Large weights, so that a wrong position or mask changes the distribution.
    config = AutoConfig.for_model(kind, initializer_range=0.4, **sizes | tokens | options)
    return with_long_memory(AutoModelForCausalLM.from_config(config))


def with_long_memory(model):
    """Slow the decay of recurrent states. As initialised they last a token or two, and a wrong one would not show."""
    for name, parameter in model.named_parameters():
        if name.endswith(("A_log", "dt_bias")):
            torch.nn.init.constant_(parameter, -4.0 if name.endswith("A_log") else 0.0)
    return model


def plain_forward(model, prompt, ids, temperature):
    with torch.no_grad():
        logits = model.eval()(torch.tensor([[*prompt, *ids[:-1]]])).logits[0, len(prompt) - 1 :]
    return torch.distributions.Categorical(logits=logits.float() / (temperature or 1))
