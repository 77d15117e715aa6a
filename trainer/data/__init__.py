"""Files to a checked panel of series."""
