# Two steps of SmolLM2 on GSM8K, on a CPU. Give it --data.
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
env: InfoTree/Math-v0
env_kwargs:
  instruction: Use Python. End with "The answer is" and the number.
fenced_python: true
temperature: 0.5
prompts_per_step: 24
num_generations: 16
max_completion_length: 160
max_steps: 2
learning_rate: 1.0e-5
activation_checkpointing: false
logging_steps: 1
save_strategy: "no"
output_dir: runs/smollm2
