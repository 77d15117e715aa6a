apiVersion: batch/v1
kind: Job
metadata:
  name: demand-trainer
spec:
  # One pod a rank. Keep completions, parallelism and TRAINER_NUM_PROCESSES equal.
  completionMode: Indexed
  completions: 2
  parallelism: 2
  # When a rank stops, all stop, and their replacements wait for each other at the coordinator. A crash so counts
  # once for each rank, and there is no limit per index, which would let one rank give up without the others.
  backoffLimit: 24
  podReplacementPolicy: Failed # never beside a pod that is still saving
  podFailurePolicy:
    rules:
      - action: Ignore # saved after a signal: resume
        onExitCodes: {containerName: trainer, operator: In, values: [75]}
      - action: FailJob # bad input, or not converged: another try would end the same way
        onExitCodes: {containerName: trainer, operator: In, values: [2, 3]}
      - action: Ignore
        onPodConditions:
          - {type: DisruptionTarget, status: "True"}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: demand-trainer
      annotations:
        gke-gcsfuse/volumes: "true" # lets GKE mount a bucket; other clusters ignore it
    spec:
      subdomain: demand-trainer
      restartPolicy: Never
      terminationGracePeriodSeconds: 180
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001 # many drivers ignore it on a shared volume: see ../volumes/ownership.yaml
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: trainer
          image: demand-trainer:cpu
          args:
            - fit
            - cluster=$(TRAINER_PROFILE)
            - data.path=/data/sales.parquet
            - output_dir=/data/runs/fit
            - checkpoint.every_seconds=120
            - cluster.connect_seconds=1800 # outlasts the Job's back-off of up to 10 minutes, and a new node's start
            - cluster.compilation_cache=/data/compiled # only rank 0 writes it; several ranks on GPUs keep none
          env:
            - {name: TRAINER_PROFILE, value: cpu}
            - {name: TRAINER_COORDINATOR, value: "demand-trainer-0.demand-trainer:8476"}
            - {name: TRAINER_NUM_PROCESSES, value: "2"}
            - {name: TRAINER_MEMORY_GB, value: "12"}
          ports:
            - {name: coordinator, containerPort: 8476}
          resources:
            requests: {cpu: "8", memory: 16Gi, ephemeral-storage: 20Gi} # rows beyond the memory stream from /tmp
            limits: {memory: 16Gi}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: demand-trainer}
        - name: scratch
          emptyDir: {}
