# @package _global_
# Submit the run, or each run of a sweep, to Slurm. A job that is pre-empted or runs out of time
# saves, is queued again and continues.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  sweep:
    # The same for every task of a job, and after every restart.
    subdir: slurm_${hydra.job.id}
  launcher:
    name: ctr-sbi-${name}
    nodes: ${trainer.num_nodes}
    tasks_per_node: ${trainer.devices}
    cpus_per_task: ${threads}
    # For each node: 4 GB for each of its ranks.
    mem_gb: ${for_each_rank:4,${trainer.devices}}
    timeout_min: 240
    signal_delay_s: 120
    max_num_timeout: 20
