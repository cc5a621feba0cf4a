# A GPU in the cluster, and a device that dials in. Connect with a name, and on the device run
#   dcesh serve NAME edge --address ray://HEAD:10001
loci:
  gpu: {num_gpus: 1, max_restarts: 3}
  edge: {dial_in: true}
