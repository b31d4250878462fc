# Two steps of SmolLM2 on GSM8K, on a CPU. Give it --model_name_or_path (see smollm2.py) and --data.
env: InfoTree/Math-v0
env_kwargs:
  instruction: Write one line of Python that prints the result.
system_prompt: |-
  You solve word problems with one line of Python. Example:
  Ann has 3 bags of 4 pears and eats 2. How many are left?
  ```python
  print(3 * 4 - 2)
  ```
  When you see the response 10, reply only: The answer is 10
fenced_python: true
temperature: 0.7
prompts_per_step: 4
num_generations: 8
max_completion_length: 128
max_steps: 2
learning_rate: 1.0e-5
activation_checkpointing: false
logging_steps: 1
save_strategy: "no"
output_dir: runs/smollm2
