# Every rank reads the data from this volume and writes checkpoints and tables to it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: demand-trainer
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
