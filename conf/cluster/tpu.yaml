# One process a host of a TPU slice. JAX asks the cloud's metadata server for the others: use it only on a TPU.
detect: true
memory_gb: ${oc.env:TRAINER_MEMORY_GB,null}
accelerator: tpu
