# A 4x4 slice of TPU v6e on GKE: four pods of four chips, which find each other through GKE.
apiVersion: batch/v1
kind: Job
metadata:
  name: demand-trainer
spec:
  completions: 4
  parallelism: 4
  template:
    spec:
      nodeSelector:
        cloud.google.com/gke-tpu-accelerator: tpu-v6e-slice
        cloud.google.com/gke-tpu-topology: 4x4
      # The chips' device files keep their owner on the node, which is root. If the fit cannot open them, use
      # {runAsNonRoot: false, runAsUser: 0} here.
      securityContext: {supplementalGroups: [0]}
      containers:
        - name: trainer
          env:
            - {name: TRAINER_PROFILE, value: tpu}
            - {name: TRAINER_MEMORY_GB, value: "96"}
            - {name: TRAINER_COORDINATOR, $patch: delete}
            - {name: TRAINER_NUM_PROCESSES, $patch: delete}
          resources:
            requests: {cpu: "32", memory: 128Gi, google.com/tpu: 4}
            limits: {memory: 128Gi, google.com/tpu: 4}
