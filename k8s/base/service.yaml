# Gives rank 0 the name demand-trainer-0.demand-trainer before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: demand-trainer
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: demand-trainer
  ports:
    - name: coordinator
      port: 8476
