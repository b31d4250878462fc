"""The inherited options that would have no effect in InfoTree, and why."""

from collections.abc import Iterable, Mapping

# Options that must keep their defaults, by the reason why. A name that ends in "_" stands for all that start so.
REFUSED = {
    "tokens would be sampled from another distribution than the one that is trained": (
        "top_p top_k min_p repetition_penalty neftune_noise_alpha vllm_structured_outputs_regex"
    ),
    "trees are sampled by InfoTree's own policies": (
        "generation_kwargs cache_implementation use_transformers_continuous_batching use_transformers_paged "
        "transformers_continuous_batching_config"
    ),
    "processes sample unequal amounts, so they cannot share an engine; vllm_mode=server can split a model": (
        "vllm_tensor_parallel_size"
    ),
    "each process trains on trees of its own, so a model is sharded with FSDP alone": (
        "deepspeed parallelism_config ds3_gather_for_generation"
    ),
    "tasks are taken by step, and not through a data loader": (
        "train_sampling_strategy length_column_name ignore_data_skip label_names"
    ),
    "evaluation plays episodes, and computes no loss or predictions": (
        "prediction_loss_only eval_do_concat_batches eval_use_gather_object "
        "eval_accumulation_steps batch_eval_metrics include_for_metrics bf16_full_eval fp16_full_eval do_predict"
    ),
    "the loss is TRL's, averaged over the whole step": "label_smoothing_factor average_tokens_across_devices",
    "the log's tokens/* metrics count the tokens": "include_num_input_tokens_seen",
    "pictures are stored with the trees, where `infotree view` shows them": "log_multimodal",
}


def refusal(name: str, refused: Mapping[str, str] = REFUSED) -> str | None:
    """Return why an option is refused, if it is."""
    for reason, names in refused.items():
        if any(name == n or (n.endswith("_") and name.startswith(n)) for n in names.split()):
            return reason
    return None


def refuse(changed: Iterable[str], refused: Mapping[str, str] = REFUSED, where: str = "") -> None:
    for name in changed:
        if reason := refusal(name, refused):
            raise ValueError(f"InfoTree does not support {name}{where}: {reason}. Leave it out.")
