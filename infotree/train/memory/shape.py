"""The sizes of a model, from its config alone."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
import transformers
from peft import get_peft_model

from infotree.agents.policies.transformers.path_attention import recurrent_layers
from infotree.train.trl_seams.lora_targets import with_targets


@dataclass(frozen=True)
class Shape:
    """A model's sizes. Widths count values per token; `parameters`, `embeddings` and `adapter` count weights."""

    parameters: int
    embeddings: int  # the input and output embeddings
    adapter: int | None  # LoRA's parameters, or None if PEFT cannot adapt this model
    adapted_width: int  # the total input width of one layer's adapters
    layers: int
    hidden: int
    inner: int  # the width of the MLP, or of the experts that a token goes to
    queries: int
    keys: int
    recurrent_layers: int  # of a hybrid model
    state: int  # the values that those layers together keep of one sequence
    vocabulary: int
    context: int
    stored_bytes: int  # bytes per weight in the checkpoint

    @staticmethod
    def of(name: str, peft_config: Any, **loading: Any) -> "Shape":
        config = transformers.AutoConfig.from_pretrained(name, **loading)
        text = config.get_text_config()

        def first(*names: str) -> int:
            found = next(filter(None, (getattr(text, each, None) for each in names)), 0)
            return max(found) if isinstance(found, list) else found

        with torch.device("meta"):
            stored_bytes = (config.dtype or torch.float32).itemsize
            if architecture := getattr(transformers, (config.architectures or [""])[0], None):  # as TRL chooses
                model = architecture(config)
            else:
                trusts = loading.get("trust_remote_code")
                model = transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=trusts)
            parameters = sum(each.numel() for each in model.parameters())
            ends = {model.get_input_embeddings().weight, model.get_output_embeddings().weight}
            recurrent = recurrent_layers(model)
            filters = [each for layer in recurrent for each in layer.children() if isinstance(each, torch.nn.Conv1d)]
            adapter, adapted = _adapters(model, peft_config)
        heads, hidden, layers = first("num_attention_heads"), first("hidden_size"), first("num_hidden_layers")
        head = first("head_dim") or hidden // max(heads, 1)
        inner = first("moe_intermediate_size", "intermediate_size", "n_inner") or 4 * hidden
        matrix = first("linear_num_value_heads") * first("linear_key_head_dim") * first("linear_value_head_dim")
        matrix = matrix or first("mamba_num_heads") * first("mamba_head_dim") * first("ssm_state_size")
        return Shape(
            parameters=parameters,
            embeddings=sum(each.numel() for each in ends),
            adapter=adapter,
            adapted_width=adapted // layers,
            layers=layers,
            hidden=hidden,
            inner=inner * (first("num_experts_per_tok") or 1) + first("shared_expert_intermediate_size"),
            queries=heads * head,
            keys=(first("num_key_value_heads") or heads) * head,
            recurrent_layers=len(recurrent),
            state=len(recurrent) * matrix + sum(each.weight.numel() for each in filters),
            vocabulary=text.vocab_size,
            context=first("max_position_embeddings") or 4096,
            stored_bytes=stored_bytes,
        )


def _adapters(model: Any, peft_config: Any) -> tuple[int | None, int]:
    try:
        adapted = get_peft_model(model, copy.deepcopy(with_targets(model, peft_config)))
    except ValueError:
        return None, 0
    inputs = sum(getattr(module, "in_features", 0) for module in adapted.modules() if hasattr(module, "lora_A"))
    return sum(each.numel() for each in adapted.parameters() if each.requires_grad), inputs
