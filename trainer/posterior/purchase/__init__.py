"""The purchase model's results, which are in money."""
