# Gives the top folder of a new volume to the fit's user. Run it once on Filestore and other NFS volumes, which start as
# root's: by default Kubernetes applies fsGroup only to ReadWriteOnce volumes. It is a Job of its own so that the fit's
# pods never need root.
apiVersion: batch/v1
kind: Job
metadata:
  name: demand-trainer-ownership
spec:
  backoffLimit: 2
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: chown
          image: busybox:1.37
          command: [chown, "10001:10001", /data]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: demand-trainer}
