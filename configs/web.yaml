# The paper's settings for web search: train on HotpotQA's questions, evaluate on GAIA.
#   accelerate launch --config_file configs/accelerate/one-node.yaml train.py --config configs/web.yaml
# That takes eight GPUs of 80 GB, and the vllm extra. For yours, ask `infotree doctor --config` (docs/gpus.md).
# It needs the web extra, a SearXNG server at SEARXNG_URL (docs/environments.md), and access to GAIA on the hub.
# The paper does not name its training questions. These offer only search; GAIA adds browse, read_file and python.
model_name_or_path: Qwen/Qwen2.5-7B-Instruct
output_dir: runs/web

env: InfoTree/SearchQA-v0
env_kwargs: {split: train, subset: 16000, search: searxng}
eval_env: InfoTree/GAIA-v0
eval_env_kwargs: {text_only: true, search: searxng}
max_tool_calls: 5

# The paper's search: 12 first rollouts, then two rounds of two. Its UUCB and advantage are the defaults.
strategy: infotree
num_generations: 16
max_staleness: 2
rescue: allocator
rescue_temperature: 1.2
allocator_refit_steps: 100

use_vllm: true
prompts_per_step: 128
num_train_epochs: 3
learning_rate: 1.0e-6
adam_beta1: 0.9
adam_beta2: 0.999
weight_decay: 0.01
warmup_steps: 0.03
epsilon: 0.2
epsilon_high: 0.28
num_generations_eval: 32

# These are ours: fit them to your hardware.
rescue_share: 0.25
max_completion_length: 8192
per_device_train_batch_size: 2
tool_threads: 64
eval_strategy: steps
eval_steps: 20
save_steps: 20
logging_steps: 1
