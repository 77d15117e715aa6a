# The GPU overlay's fit as a JobSet, which restarts all ranks together. It needs the JobSet controller and the volume of
# base/storage.yaml. For CPUs or TPUs, take the pod template from `kubectl kustomize` of that overlay.
apiVersion: jobset.x-k8s.io/v1alpha2
kind: JobSet
metadata:
  name: demand-trainer-set
spec:
  network:
    enableDNSHostnames: true
    publishNotReadyAddresses: true
  failurePolicy:
    maxRestarts: 50 # a crash or a preemption counts once, however many ranks there are
    rules:
      - name: final
        action: FailJobSet
        onJobFailureReasons: [PodFailurePolicy]
  replicatedJobs:
    - name: ranks
      replicas: 1
      template:
        spec:
          # Keep completions, parallelism and TRAINER_NUM_PROCESSES equal.
          completionMode: Indexed
          completions: 2
          parallelism: 2
          backoffLimit: 0
          podFailurePolicy:
            rules:
              - action: FailJob # bad input, or not converged: another try would end the same way
                onExitCodes: {containerName: trainer, operator: In, values: [2, 3]}
          template:
            metadata:
              labels:
                app.kubernetes.io/name: demand-trainer
              annotations:
                gke-gcsfuse/volumes: "true" # lets GKE mount a bucket; other clusters ignore it
            spec:
              restartPolicy: Never
              terminationGracePeriodSeconds: 180
              automountServiceAccountToken: false
              securityContext:
                runAsNonRoot: true
                runAsUser: 10001
                runAsGroup: 10001
                fsGroup: 10001
                seccompProfile: {type: RuntimeDefault}
              tolerations:
                - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
              containers:
                - name: trainer
                  image: demand-trainer:cuda # your registry's name for the image
                  args:
                    - fit
                    - cluster=$(TRAINER_PROFILE)
                    - data.path=/data/sales.parquet
                    - output_dir=/data/runs/fit
                    - checkpoint.every_seconds=120
                    - cluster.connect_seconds=1800
                    - cluster.compilation_cache=/data/compiled
                  env:
                    - {name: TRAINER_PROFILE, value: gpu}
                    - {name: TRAINER_COORDINATOR, value: "demand-trainer-set-ranks-0-0.demand-trainer-set:8476"}
                    - {name: TRAINER_NUM_PROCESSES, value: "2"}
                    - {name: TRAINER_MEMORY_GB, value: "48"}
                    - {name: LD_LIBRARY_PATH, value: /usr/local/nvidia/lib64}
                  ports:
                    - {name: coordinator, containerPort: 8476}
                  resources:
                    requests: {cpu: "16", memory: 64Gi, ephemeral-storage: 20Gi}
                    limits: {memory: 64Gi, nvidia.com/gpu: 4}
                  terminationMessagePolicy: FallbackToLogsOnError
                  securityContext:
                    allowPrivilegeEscalation: false
                    readOnlyRootFilesystem: true
                    capabilities: {drop: [ALL]}
                  volumeMounts:
                    - {name: shared-memory, mountPath: /dev/shm}
                    - {name: data, mountPath: /data}
                    - {name: scratch, mountPath: /tmp}
              volumes:
                - name: shared-memory
                  emptyDir: {medium: Memory, sizeLimit: 4Gi}
                - name: data
                  persistentVolumeClaim: {claimName: demand-trainer}
                - name: scratch
                  emptyDir: {}
