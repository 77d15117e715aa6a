# The weekly job, on the volume of base/storage.yaml. Tables arrive as /data/weeks/DATE.parquet, and each becomes the
# run /data/runs/weekly/DATE. Put a full fit there first, named so that it sorts after the last table that it holds.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: demand-trainer-weekly
spec:
  schedule: "0 5 * * 1"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      podReplacementPolicy: Failed
      podFailurePolicy:
        rules:
          - action: Ignore # stopped by a signal: start again
            onExitCodes: {containerName: trainer, operator: In, values: [75]}
          - action: FailJob # bad input, or a full fit that did not converge: another try would end the same way
            onExitCodes: {containerName: trainer, operator: In, values: [2, 3]}
          - action: Ignore
            onPodConditions:
              - {type: DisruptionTarget, status: "True"}
      template:
        metadata:
          labels:
            app.kubernetes.io/name: demand-trainer-weekly
          annotations:
            gke-gcsfuse/volumes: "true" # lets GKE mount a bucket; other clusters ignore it
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: trainer
              image: demand-trainer:cpu
              command:
                - bash
                - -c
                - |
                  set -eu
                  shopt -s nullglob
                  trap 'exit 75' TERM
                  weeks=$1 runs=$2 latest=
                  for summary in "$runs"/*/summary.json; do
                      name=`basename "${summary%/*}"`
                      if [[ $name > $latest ]]; then latest=$name; fi
                  done
                  for table in "$weeks"/*; do
                      week=`basename "${table%.*}"`
                      [[ $week > $latest ]] || continue
                      demand-trainer update "run=$runs/$latest" "data.path=$table" "output_dir=$runs/$week" &
                      wait $!
                      latest=$week
                  done
                - weekly
              args: [/data/weeks, /data/runs/weekly]
              resources:
                requests: {cpu: "4", memory: 8Gi, ephemeral-storage: 20Gi}
                limits: {memory: 8Gi}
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
