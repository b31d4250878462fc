# A first run, on one GPU of 24 GB: LoRA on a 1.5B model, trained on GSM8K and evaluated on MATH-500.
#   infotree doctor --config configs/24gb.yaml
#   infotree train --config configs/24gb.yaml
# It needs only the train extra. These settings are ours, and have not been tuned.
model_name_or_path: Qwen/Qwen2.5-1.5B-Instruct
output_dir: runs/24gb
use_peft: true
lora_r: 16
lora_target_modules: all-linear

env: InfoTree/Math-v0
data: openai/gsm8k
env_kwargs: {config: main}
eval_env: InfoTree/MATH500-v0
max_tool_calls: 5

strategy: infotree-unbiased
num_generations: 16
num_generations_eval: 1

prompts_per_step: 16
max_steps: 200
learning_rate: 1.0e-5
epsilon_high: 0.28
max_completion_length: 1536
max_tokens_per_batch: 8192
rollout_batch_size: 96

eval_strategy: steps
eval_steps: 50
save_steps: 50
logging_steps: 1
