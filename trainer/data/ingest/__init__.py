"""From typed rows to a panel of series."""
