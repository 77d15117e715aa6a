# A Cloud Storage bucket as the volume, on GKE. Set `storageClassName: demand-trainer-bucket` in base/storage.yaml.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: demand-trainer-bucket
spec:
  accessModes: [ReadWriteMany]
  capacity:
    storage: 100Gi # a bucket has no size, but this must cover the claim
  storageClassName: demand-trainer-bucket
  persistentVolumeReclaimPolicy: Retain
  mountOptions:
    - implicit-dirs
    - uid=10001
    - gid=10001
    # Ranks must see each other's files at once. On some GPU and TPU machines the default is to cache for ever.
    - metadata-cache:ttl-secs:0
    - metadata-cache:negative-ttl-secs:0
    - file-system:kernel-list-cache-ttl-secs:0
  csi:
    driver: gcsfuse.csi.storage.gke.io
    volumeHandle: your-bucket # its name, without gs://
