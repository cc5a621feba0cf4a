# Work sent to `workers` goes to the least busy replica. Raise `replicas` to the CPUs that you have.
root: app
loci:
  app:
  workers:
    replicas: 2
    num_cpus: 1
    runtime_env:
      env_vars: {OMP_NUM_THREADS: "1"}
