# One GPU. See docs/gpus.md for what is untested, and for the command.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
mixed_precision: bf16
num_processes: 1
