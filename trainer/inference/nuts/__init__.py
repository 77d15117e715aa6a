"""NUTS on the NumPyro program, in coordinates that make its posterior nearly a standard normal."""
