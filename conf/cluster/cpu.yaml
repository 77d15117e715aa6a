# One process a host. A container sees all its host's cores, so TRAINER_CPU_DEVICES says how many are its own.
coordinator: ${oc.env:TRAINER_COORDINATOR,null}
num_processes: ${oc.env:TRAINER_NUM_PROCESSES,1}
process_id: ${oc.env:TRAINER_PROCESS_ID,${oc.env:JOB_COMPLETION_INDEX,0}}
memory_gb: ${oc.env:TRAINER_MEMORY_GB,null}
cpu_devices: ${oc.env:TRAINER_CPU_DEVICES,null}
