# One GPU for each job of a sweep. A job that is pre-empted or runs out of time is requeued, and
# resumes from its checkpoint. Most sites also need hydra.launcher.partition and .account.
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
timeout_min: 120
max_num_timeout: 20
signal_delay_s: 120 # time to finish a sweep and save it
additional_parameters:
  requeue: true
