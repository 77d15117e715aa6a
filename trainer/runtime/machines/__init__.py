"""The processes, devices, memory and signals that a job runs with."""
