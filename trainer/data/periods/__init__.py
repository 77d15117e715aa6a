"""From a column of times to a calendar."""
