# One process a host, driving all the GPUs it can see.
coordinator: ${oc.env:TRAINER_COORDINATOR,null}
num_processes: ${oc.env:TRAINER_NUM_PROCESSES,1}
process_id: ${oc.env:TRAINER_PROCESS_ID,${oc.env:JOB_COMPLETION_INDEX,0}}
memory_gb: ${oc.env:TRAINER_MEMORY_GB,null}
accelerator: gpu
