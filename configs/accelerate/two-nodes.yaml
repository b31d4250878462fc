# The paper's 2 x 8 GPUs: seven of each machine train, and the first machine's eighth serves vLLM.
# See docs/gpus.md for what is untested, and for the commands.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
num_machines: 2
num_processes: 14
gpu_ids: 0,1,2,3,4,5,6
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: bf16
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT
  fsdp_cpu_ram_efficient_loading: false  # or the reference model would be empty on all but one process
