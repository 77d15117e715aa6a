# One process, on this machine's GPUs or CPU cores.
num_processes: 1
