# For examples/data_parallel.py and examples/learner.py, on a cluster with four GPUs.
address: auto
loci:
  gpu: {ranks: 2, num_gpus: 1, max_restarts: 3}
  learner: {num_gpus: 1}
  rollout: {replicas: 2, num_gpus: 0.5, max_restarts: 3}
