# Four pods of eight cores.
apiVersion: batch/v1
kind: Job
metadata:
  name: demand-trainer
spec:
  completions: 4
  parallelism: 4
  template:
    spec:
      containers:
        - name: trainer
          env:
            - {name: TRAINER_NUM_PROCESSES, value: "4"}
            - name: TRAINER_CPU_DEVICES
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
