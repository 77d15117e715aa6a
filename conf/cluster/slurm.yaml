# One process for each task that srun starts, with one GPU a task.
coordinator: ${oc.env:TRAINER_COORDINATOR,null}
num_processes: ${oc.env:SLURM_NTASKS}
process_id: ${oc.env:SLURM_PROCID}
local_device_ids: ["${oc.env:SLURM_LOCALID}"]
memory_gb: ${oc.env:TRAINER_MEMORY_GB,null}
cpu_devices: ${oc.env:SLURM_CPUS_PER_TASK,null}
accelerator: ${oc.env:TRAINER_ACCELERATOR,null}
