"""Mesh, cluster start-up, block storage, checkpoints, preemption and metrics."""
