# Two pods of four GPUs.
apiVersion: batch/v1
kind: Job
metadata:
  name: demand-trainer
spec:
  completions: 2
  parallelism: 2
  template:
    spec:
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: trainer
          env:
            - {name: TRAINER_PROFILE, value: gpu}
            - {name: TRAINER_NUM_PROCESSES, value: "2"}
            - {name: TRAINER_MEMORY_GB, value: "48"}
            - {name: LD_LIBRARY_PATH, value: /usr/local/nvidia/lib64} # where GKE mounts the driver
          resources:
            requests: {cpu: "16", memory: 64Gi}
            limits: {memory: 64Gi, nvidia.com/gpu: 4}
          volumeMounts:
            - {name: shared-memory, mountPath: /dev/shm} # NCCL needs more than a container's default 64 MB
      volumes:
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 4Gi}
