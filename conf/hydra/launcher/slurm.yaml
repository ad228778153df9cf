# One SLURM job for each job of a sweep. Needs the extra `slurm`.
defaults:
  - submitit_slurm
  - _self_

timeout_min: 720
cpus_per_task: 4
mem_gb: 8
max_num_timeout: 10  # a job that runs out of time is queued again, and resumes
