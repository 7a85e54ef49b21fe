# One Slurm job for each job of a --multirun. Set any key as hydra.launcher.KEY=VALUE.
defaults:
  - submitit_slurm

partition: null
timeout_min: 240
cpus_per_task: 4
mem_gb: 12
gpus_per_node: null
array_parallelism: 32
# A job that is pre-empted, or out of time, is queued again and goes on from its checkpoints.
max_num_timeout: 50
