"""Each runs as `python -m scripts.benchmarks.NAME`."""
