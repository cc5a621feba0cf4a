# A site with a GPU server, a camera at the edge, and a database machine.
# cluster/local.py and cluster/kuberay.yaml each give a cluster that fits; --local needs none.
root: app
address: auto
loci:
  app:  # It asks for nothing, so it runs on the driver's machine, or else on the head.
  gpu:
    num_gpus: 1
  edge:
    resources: {camera: 1}
    label_selector: {site: factory}
    max_restarts: 3
  db:
    memory: 256MiB
    label_selector: {role: db}
