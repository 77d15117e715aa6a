apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
images:
  - name: demand-trainer
    newName: demand-trainer # your registry's name for the image
    newTag: cuda
patches:
  - path: job.yaml
